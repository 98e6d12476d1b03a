"""The command's flags, in groups. Each is passed on to lmkit under its own name."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

Flags = dict[str, dict[str, Any]]


def _whole(least: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(
                f"must be a whole number of {least} or more, not '{text}'"
            )
        return int(text)

    return count


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be numbers such as 0.2,0.8, not '{text}'") from None


def _penalty(text: str) -> str | float | list[float]:
    if text.isalpha():
        return text
    grid = _numbers(text)
    return grid if len(grid) > 1 else grid[0]


def _character(text: str) -> str:
    return "\t" if text in ("tab", r"\t") else text


class _ByColumn(argparse.Action):
    """Gather each COLUMN=KIND into a dict."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        column, _, kind = values.rpartition("=")
        if not column:
            raise argparse.ArgumentError(self, f"must be written COLUMN=KIND, not '{values}'")
        setattr(namespace, self.dest, {**getattr(namespace, self.dest, {}), column: kind})


def text(metavar: str, help: str, **more: Any) -> dict[str, Any]:
    """A flag that takes a value."""
    return {"metavar": metavar, "help": help, **more}


def number(help: str) -> dict[str, Any]:
    """A flag that takes a number."""
    return text("X", help, type=float)


def count(help: str, least: int = 1) -> dict[str, Any]:
    """A flag that takes a whole number."""
    return text("N", help, type=_whole(least))


def switch(help: str, either_way: bool = False) -> dict[str, Any]:
    """A flag that takes no value. `either_way` gives it a form with --no- too."""
    return {"action": argparse.BooleanOptionalAction if either_way else "store_true", "help": help}


SHARED: Flags = {
    "weights": text("EXPRESSION", "a column, or an expression on the columns"),
    "offset": text("EXPRESSION", 'a known part of the fit: "log(exposure)"'),
    "subset": text("EXPRESSION", 'the rows to use: "cyl > 4"'),
    "contrasts": text(
        "COLUMN=KIND", "treatment, sum, helmert or poly; repeat for each factor", action=_ByColumn
    ),
    "missing": {"choices": ("omit", "raise"), "help": "drop rows with gaps (the default), or stop"},
}
METHOD: Flags = {"method": text("NAME", "auto (default), qr, cholesky, ldl, lu, svd, cg, mgs, cgs")}
ALIASING: Flags = {"tol": number("how nearly collinear a column is aliased (1e-9)")}
ITERATION: Flags = {
    "max_iter": count("the most iterations (100)"),
    "tol": number("stop once a step changes the fit by less than this (1e-8)"),
}
LOGISTIC: Flags = {
    "link": text("NAME", "identity, log, logit, probit, cloglog, cauchit, inverse, sqrt or 1/mu^2"),
    "firth": switch("reduce bias, for finite estimates under separation"),
    **ITERATION,
    **METHOD,
}
GENERALIZED: Flags = {
    "family": text(
        "NAME",
        "gaussian (the default), binomial, poisson, gamma, inverse_gaussian, quasibinomial, "
        "quasipoisson or negative_binomial",
    ),
    **LOGISTIC,
    "theta": number("the negative binomial's theta; estimated if not given"),
    "start": text("X,X,...", "coefficients to start from; never needed", type=_numbers),
}
RIDGE: Flags = {
    "penalty": text(
        "RULE", "gcv (the default), loo, hkb, lw, a number, or a grid: 0.1,1,10", type=_penalty
    ),
    "standardize": switch("penalise columns scaled to a variance of one (the default)", True),
    "penalize_intercept": switch("shrink the intercept too"),
}
MEDIAN: Flags = {"method": text("NAME", "exact (the default) or irls")}
QUANTILE: Flags = {"tau": number("the quantile, between 0 and 1 (0.5)"), **MEDIAN}
ROBUST: Flags = {
    "psi": text("NAME", "huber (the default), bisquare or hampel"),
    "method": text("NAME", "M (the default), or MM, which resists outliers in the predictors too"),
    "seed": count("for the random search with which MM starts (0)", 0),
    "max_iter": count("the most iterations (1000)"),
}
HEAVY: Flags = {
    "errors": text("NAME", "t (the default), cauchy, slash or contaminated"),
    "df": number("the degrees of freedom of t; estimated if not given"),
    "epsilon": number("the chance that a row is contaminated (0.15)"),
    "gamma": number("the variance of a clean row over that of a contaminated one (0.1)"),
    "max_iter": count("the most iterations (5000)"),
}
DISCRIMINANT: Flags = {
    "priors": text("X,X,...", "the classes' probabilities, in order (their shares)", type=_numbers)
}
COMMITTEE: Flags = {
    "fitter": {"choices": ("glm", "lm", "ridge"), "help": "the model of each class (logistic glm)"},
    **LOGISTIC,
    **RIDGE,
}
RECURSIVE: Flags = {
    "forgetting": number("each row multiplies the weights of all before it by this (1)"),
    "prior": number("start from zero with V = prior * I, and not from an exact fit"),
    **ALIASING,
}
COVARIANCE: Flags = {
    "vcov": text("KIND", "model (the default), HC0, HC1, HC2, HC3, CR2 or HAC"),
    "cluster": text("COLUMN", "cluster by this; repeat to cluster several ways", action="append"),
    "lags": count("the lags of HAC; chosen from the data if not given", 0),
}
PREDICTION: Flags = {
    "type": {
        "choices": ("response", "link", "original", "class"),
        "help": "response is the default; original undoes a log or root on the left side",
    },
    "interval": {"choices": ("confidence", "prediction"), "help": "for the mean, or for a new row"},
    "level": number("the confidence of the interval (0.95)"),
    "se": switch("give standard errors, and an interval"),
    "threshold": number("of two classes, choose the second above this probability (0.5)"),
    "weights": text("EXPRESSION", "the weights of the new rows, for prediction intervals"),
    "offset": text("EXPRESSION", "the offsets of the new rows, in place of the model's"),
}
OUTPUTS: Flags = {
    "save": text("MODEL.json", "save the model, for lmkit predict"),
    "report": text("FILE.html", "write a page with the summary, plots and checks"),
    "plot": text("FILE.png", "draw the model's plots, as .png, .pdf or .svg"),
}
STREAMING: Flags = {
    "stream": switch("read a chunk at a time; from a pipe, in one pass and with no copy on disk"),
    "chunk_rows": count("stream, with at most this many rows at a time"),
}
READING: Flags = {
    "file_format": text("NAME", "text, parquet, feather, excel, stata, spss, sas or r"),
    "encoding": text("NAME", "such as cp1250"),
    "separator": text("CHARACTER", "between cells: ';', tab, or ' ' for blanks", type=_character),
    "quote": text("CHARACTER", "around cells, or '' for none"),
    "comment": text("CHARACTER", "leave out the lines that start with this"),
    "skip": count("the number of lines above the header", 0),
    "header": switch("without one, the columns are V1, V2, ...", True),
    "row_names": switch("whether each row starts with its name", True),
    "ragged": text("ACTION", "for a row of another length: raise (the default), fill or skip"),
    "decimal": text("MARK", "'.' or ','"),
    "thousands": text("MARK", "',', '.', ' ', an apostrophe, or '' for none"),
    "day_first": switch("whether 01/02/2024 is in February", True),
    "na": text("CELL", "a cell that means missing; repeat for each", action="append"),
    "types": text(
        "COLUMN=KIND", "number, text, date or logical; repeat for each", action=_ByColumn
    ),
    "sheet": text("NAME", "a workbook's sheet, or a data frame in an .RData file"),
    "sheet_number": count("a workbook's sheet by its position, from 0", 0),
}
SETTINGS: Flags = {
    "max_columns": count("the widest model matrix allowed (5000)"),
    "max_nesting": count("the deepest that a formula may nest (100)"),
    "max_table_bytes": count("stream a table larger than this (a quarter of memory)", 0),
    "threads": count("how many threads to use (the cores, up to 8)"),
}


def spelt(name: str) -> str:
    """An option's name as a flag."""
    return "--" + name.replace("_", "-")
