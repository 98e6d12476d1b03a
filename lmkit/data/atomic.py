"""Write a file whole or not at all, and never more openly than the one that it replaces."""

from __future__ import annotations

import contextlib
import errno
import os
import re
import stat
import sys
import uuid

from lmkit.errors import LmkitError

_DESCRIPTOR = re.compile(r"(?:/dev/fd|/proc/(?P<process>\d+)(?:/task/\d+)?/fd)/(?P<number>\d+)")


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write bytes or UTF-8 text beside the file, and then put them in the file's place."""
    if not isinstance(path, str | os.PathLike):
        raise LmkitError(f"The path must be text or a Path, not {type(path).__name__}.")
    try:
        given = os.path.expanduser(path)
        data = content.encode() if isinstance(content, str) else content
        if (descriptor := _descriptor(given)) is not None:
            for stream in filter(None, (sys.stdout, sys.stderr)):  # what was printed comes first
                stream.flush()
            with open(descriptor, "wb", closefd=False) as file:
                file.write(data)
        elif os.path.exists(given) and not os.path.isfile(given):  # a pipe cannot be replaced
            with open(given, "wb") as file:
                file.write(data)
        else:
            _replace(os.path.realpath(given), data)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise LmkitError(f"'{path}' cannot be written: {cause}. Choose another path.") from None


def _descriptor(path: str) -> int | None:
    """The open file that a name such as /dev/stdout stands for. It is written where it stands."""
    for _ in range(40):  # as many links as Linux follows
        path = os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))
        if (found := _DESCRIPTOR.fullmatch(path)) and found["process"] in (None, str(os.getpid())):
            return int(found["number"])
        if not os.path.islink(path):
            break
        path = os.path.join(os.path.dirname(path), os.readlink(path))
    return None


def _replace(target: str, data: bytes) -> None:
    draft = os.path.join(os.path.dirname(target), f".lmkit-{uuid.uuid4().hex}")
    old = os.stat(target) if os.path.exists(target) else None
    # Renaming asks leave only of the folder, and would get round the file's own protection.
    if old and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "it is read-only")
    mode = 0o600 if old else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old:
                _copy_access(target, old, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(draft)


def _copy_access(target: str, old: os.stat_result, draft: str) -> None:
    """Give the draft the old file's owner, group, access list and mode, as far as is allowed."""
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown"):
        for owner in (old.st_uid, -1):
            with contextlib.suppress(OSError):
                os.chown(draft, owner, old.st_gid)
                break
        if os.stat(draft).st_gid != old.st_gid:  # another group must not gain the old one's rights
            mode &= ~stat.S_IRWXG
    if hasattr(os, "getxattr"):
        access = "system.posix_acl_access"
        with contextlib.suppress(OSError):  # the folder may have given it one
            os.removexattr(draft, access)
        with contextlib.suppress(OSError):
            os.setxattr(draft, access, os.getxattr(target, access))
    with contextlib.suppress(OSError):  # some file systems have no modes
        os.chmod(draft, mode)
