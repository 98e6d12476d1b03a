"""Read a family that is written as R's call, such as 'poisson(link = "sqrt")'."""

from __future__ import annotations

import re
from typing import Any

from lmkit.errors import LmkitError, check_choice, listing
from lmkit.families.family import VARIANCES, quasi_with

_CALL = re.compile(r"\s*(?:\w+::)?([\w.]+)\s*\((.*)\)\s*")
_ARGUMENT = re.compile(r"""\s*(?:([\w.]+)\s*=\s*)?(["']?)([^\s"'=]+)\2\s*""")
# Each family's arguments, in R's order. The others have only a link.
_PARAMETERS = {
    "tweedie": ("var.power", "link.power", "power", "link"),
    "negative_binomial": ("theta", "link"),
    "quasi": ("link", "variance"),
}
_LINK_POWERS = {0.0: "log", 1.0: "identity", 0.5: "sqrt", -1.0: "inverse", -2.0: "1/mu^2"}


def spelt_out(family: str, **given: Any) -> dict[str, Any]:
    """The `family`, `link`, `theta` and `power`, from the call and the options given beside it."""
    if not (isinstance(family, str) and (call := _CALL.fullmatch(family))):
        return {"family": family, **given}
    name = call[1].replace("negative.binomial", "negative_binomial")
    known, found = _PARAMETERS.get(name, ("link",)), dict[str, Any]()
    advice = f"Its arguments are {listing(known)}, as in 'poisson(link = \"sqrt\")'."
    matches = [_ARGUMENT.fullmatch(text) for text in call[2].split(",") if call[2].strip()]
    unnamed = (key for key in known[:2] if not any(each and each[1] == key for each in matches))
    for match in matches:
        if not match or (key := match[1] or next(unnamed, "")) not in known or key in found:
            raise LmkitError(f"The family {family!r} cannot be read. {advice}")
        try:
            found[key] = match[3] if key in ("link", "variance") else float(match[3])
        except ValueError:
            raise LmkitError(f"In the family {family!r}, {key} must be a number.") from None
    if variance := found.pop("variance", None):
        check_choice("The variance of quasi()", variance, VARIANCES)
        name = quasi_with(variance)
    if "var.power" in found and not (given["link"] or "link" in found):
        found.setdefault("link.power", 1 - found["var.power"])  # as in statmod
    for key, value in found.items():
        if key == "link.power" and value not in _LINK_POWERS:
            raise LmkitError(
                f"In R {family!r} has the link power {value:g}, which lmkit lacks. Write "
                "link.power = 0 for the log link."
            )
        option = {"var.power": "power", "link.power": "link"}.get(key, key)
        chosen = _LINK_POWERS[value] if key == "link.power" else value
        if given[option] not in (None, chosen):
            raise LmkitError(
                f"The family {family!r} disagrees with the {option} {given[option]!r}. Give one."
            )
        given[option] = chosen
    return {"family": name, **given}
