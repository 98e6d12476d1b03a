"""Migrate version 1, which listed the objects of release 40c2c1e by class and field.

It goes from JSON values to JSON values, and names no class of the package but the factor.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from lmkit.linalg.factor import SmallFactor
from lmkit.saving.values import FACTOR_KEYS, decoded, encoded

Record = dict[str, Any]
_WARNINGS = {
    "RankWarning": "rank",
    "ConvergenceWarning": "convergence",
    "SeparationWarning": "separation",
}
_RESPONSES = {"i": "whole", "u": "whole", "Logical": "logical", "Dates": "dates"}


def migrated(objects: list[Record]) -> Record:
    """The body of a version 2 file, from the objects of a version 1 file. The last is the fit."""
    found: list[Any] = []

    def value(old: Any) -> Any:
        match old:
            case list():
                return list(map(value, old))
            case {"object": place}:
                return found[place]
            case {"tuple": entries}:
                return tuple(map(value, entries))
            case {"pairs": pairs}:
                return {value(key): value(each) for key, each in pairs}
            case {"warning": [kind, text]}:
                return decoded({"$warning": [_WARNINGS.get(kind, "other"), text]})
            case {"number": _} | {"moment": _}:
                return decoded({f"${tag}": content for tag, content in old.items()})
            case dict():  # a fitter or a link by its name, or the place of the rows
                return next(iter(old.values()))
        return old

    for each in objects:
        fields = {name: value(field) for name, field in each["fields"].items()}
        found.append(decoded({"$array": fields}) if each["class"] == "ndarray" else fields)
    return encoded(_record(found[-1]))


def _record(fit: Record) -> Record:
    model, name, members = fit["model"], fit["fitter"], list(map(_record, fit.get("models", ())))
    design = {
        key: model[key]
        for key in (
            *("formula", "weights", "offset", "subset", "missing", "constants", "functions"),
            *("kinds", "learnt", "variables", "shift"),
        )
    }
    response = model["outcome"]
    design |= {"grammar": 1, "columns": list(model["columns"]), "names": list(model["names"])}
    design["response"] = (
        {"kind": _RESPONSES.get(response["kind"], "real")} if "kind" in response else response
    )
    design["reading"] = {"labels": {}, "decimal": None, "day_first": None}
    rows = dict(zip(("used", "dropped", "missing", "undefined"), model["rows"]))
    rows["weights"] = weights = dict(model["weighting"])
    weights["positive"] = weights.pop("counted")
    rows["counted"] = int(fit["tally"]["rows"].sum()) if "tally" in fit else fit["count"]
    if name == "rls":  # its design had only the first rows
        rows |= {
            "used": fit["count"],
            "dropped": fit["dropped"],
            "missing": dict.fromkeys(fit["gaps"], 0),
        }
        weights |= {"positive": fit["count"], "log_total": fit["log_weights"]}
    if members:
        factor = members[0]["covariance"]["factor"]
        coef = np.array([m["coefficients"]["values"] for m in members])
    else:
        factor = fit["path"]["unpenalised"]["factor"] if name == "ridge" else fit["factor"]
        coef = fit.get("coef", np.zeros(0))
    shifted = fit.get("shifted_coef", coef)
    if name == "multinom":
        coef = (shifted := fit["estimate"]["shifted_coef"]).copy()
        coef[:, :1] -= (shifted @ factor["shift"])[:, None]
    said = {"design": list(model["warnings"]), "reading": list(model["doubts"])}
    return {
        "model": name,
        "options": {
            key: each for key, each in fit["options"].items() if (name, key) != ("glm", "start")
        },
        "design": design,
        "rows": rows,
        "messages": {
            **said,
            "fit": list(fit.get("own_warnings", ())),
            "remarks": list(fit.get("remarks", ())),
        },
        "coefficients": {"values": coef, "shifted": shifted, "origin": fit.get("origin", 0.0)},
        "covariance": {"factor": factor, "sandwiches": {}},
        "statistics": _statistics(fit),
        "details": _details(fit, name),
        "members": members,
    }


def _rounding_error(factor: Record) -> float:
    return SmallFactor(*(factor[key] for key in FACTOR_KEYS)).error


def _statistics(fit: Record) -> Record:
    names = "r_squared_original", "dispersion", "null_deviance", "loglik", "basis"
    found = {name: fit[name] for name in names if name in fit}
    if "observed_codes" in fit:
        found["class_codes"] = fit["observed_codes"]
    if "residual_spread" in fit:
        found["residuals"] = dict(zip(("rows", "values"), fit["residual_spread"][1:]))
    if sparsity := fit.get("sparsity"):
        found["sparsity"] = {
            "r": sparsity["factor"]["r"],
            "scale": sparsity["scale"],
            "crossings": sparsity["crossings"],
        }
    return found


def _details(fit: Record, name: str) -> Record:
    own: Record = fit.get("estimate") or {}

    def pick(source: Record, *names: str) -> Record:
        return {name: source[name] for name in names}

    if name == "ridge":
        return {
            "penalty": float(fit["penalty"][0]),
            **pick(fit["path"]["unpenalised"], "effects", "residual"),
        }
    if name == "glm":
        maximum, theta = own["maximum"], fit["theta"]
        return pick(maximum, "converged", "iterations") | {
            "deviance": maximum["point"]["deviance"],
            "rounding_error": _rounding_error(own["structure"]),
            "theta": fit["family"]["distribution"].get("theta"),
            "theta_error": theta and theta["standard_error"],
        }
    if name in ("rq", "lad"):
        return {
            "deviance": own["loss"],
            "method": fit["options"]["method"],
            **pick(own, "unique", "exact"),
        }
    if "tally" in fit:
        found = {
            "classes": fit["classes"],
            "class_values": fit["tally"]["values"],
            "class_weights": fit["tally"]["weights"],
        }
        if name == "multinom":
            shifted = own["root"].copy()
            shifted[:, :1] += np.einsum("j,kjm->km", fit["factor"]["shift"], own["root"])[:, None]
            found |= {
                "shifted_root": shifted,
                **pick(own, "root", "deviance", "converged", "iterations"),
            }
        elif own:
            found |= pick(own, "priors", "means", "whitening", "constants", "strengths")
        return found | ({"rounding_error": own["error"]} if own else {})
    df = fit.get("freedom", fit["count"] - len(fit["factor"]["kept"]))
    if name in ("lm", "rls"):
        df, length = df if fit["options"].get("forgetting", 1) < 1 else int(df), own["residual"]
        found = {
            "deviance": length * length,
            "df_residual": df,
            "sigma": length / math.sqrt(df) if df else math.nan,
        }
        return found | pick(own, "effects", "residual", "stalled")
    found = pick(own["fit"], "scale", "rounding", "converged", "iterations")
    found["sigma"] = math.nan if not df else found["scale"] * (found["scale"] > found["rounding"])
    if name == "rlm":
        return {
            **found,
            "method": fit["options"]["method"],
            **pick(own, "error_scale", "unsupported"),
        }
    return {**found, "method": "em", "loglik": own["loglik"], "df": own["law"].get("df")}
