"""List the public surface: names, arguments, members and flags.

Run this under a release to record what it promised: python tests/surface/surface.py > NAME.json
"""

import contextlib
import inspect
import io
import json
import re
import sys
import warnings
from pathlib import Path

import lmkit
import lmkit.sklearn
from lmkit.cli import main

sys.path.append(str(Path(__file__).parents[1] / "saving"))
from saved_models import AUTO, fitted

KINDS = "lm logistic ridge rq rlm t rls multinom lda qda one_vs_rest one_vs_one"
KINDS += " lasso pcr ordinal iv absorbed absorbed_poisson"


def arguments(function):
    """Each parameter, as text such as `*level=0.95`, where a star marks one given by keyword."""
    found = []
    for name, each in inspect.signature(function).parameters.items():
        mark = {each.KEYWORD_ONLY: "*", each.VAR_KEYWORD: "**", each.VAR_POSITIONAL: "..."}
        default = getattr(each.default, "__name__", None) or repr(each.default)
        found.append(
            mark.get(each.kind, "") + name + f"={default}" * (each.default is not each.empty)
        )
    return " ".join(found)


def members(value):
    """The arguments of each public method, and None for each attribute that can be read."""
    found = {}
    for name in (name for name in dir(value) if not name.startswith("_")):
        try:
            member = getattr(value, name)
        except AttributeError:
            continue
        except lmkit.LmkitError:
            member = None
        found[name] = arguments(member) if inspect.ismethod(member) else None
    return found


def printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        main([*words, "--help"])
    return out.getvalue()


def surface():
    warnings.simplefilter("ignore", lmkit.LmkitWarning)
    fit, logit = lmkit.lm("hp ~ width + length", AUTO), fitted("logistic")
    values = [
        *map(fitted, KINDS.split()),
        *(lmkit.rls("hp ~ width", AUTO), lmkit.sums("hp ~ width", AUTO), lmkit.options),
        *(fit.summary(), fit.f_test, fit.collinearity(), logit.confusion(), logit.roc()),
        *(lmkit.cross_validate(fit), lmkit.box_cox(fit), fit.predict(lmkit.scan(AUTO))),
        lmkit.linalg.lstsq([[1.0], [2.0]], [1.0, 3.0]),
    ]
    found = {type(value).__name__: members(value) for value in values}
    # One class served three models, and each of them keeps what it could answer.
    for kind in ("iv", "absorbed", "absorbed_poisson"):
        found[f"PanelFit of {kind}"] = members(fitted(kind))
    found.pop("PanelFit", None)
    for module in (lmkit, lmkit.linalg, lmkit.datasets, lmkit.sklearn):
        named = {name: getattr(module, name) for name in module.__all__}
        found[module.__name__] = {
            name: arguments(each) if inspect.isfunction(each) else None
            for name, each in named.items()
        }
    for command in re.findall(r"^    (\w+)", printed(), re.MULTILINE):
        flags = re.findall(r"(?:^  |, )(--[\w-]+)", printed(command), re.MULTILINE)
        found[f"command {command}"] = dict.fromkeys(flags)
    return found


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in surface().items())
    print("{\n" + ",\n".join(rows) + "\n}")
