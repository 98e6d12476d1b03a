"""The command's arguments. Each is passed on to the fitter under its own name."""

from __future__ import annotations

import argparse
from typing import Any

import lmkit

_EXAMPLES = """examples:
  lmkit lm "log(city_distance) ~ log(engine_size) + fuel" datasets/auto.csv
  lmkit glm "chd ~ . - adiposity - typea" datasets/heart.csv --family binomial
"""
# A flag that is not given is left out, so that the fitter's own default holds.
_STYLE: dict[str, Any] = {
    "argument_default": argparse.SUPPRESS,
    "allow_abbrev": False,
    "epilog": _EXAMPLES,
    "formatter_class": argparse.RawDescriptionHelpFormatter,
}


def build_parser() -> argparse.ArgumentParser:
    """The parser, with a subcommand for each fitter."""
    about = "Fit a linear model to a table, and print R's summary."
    parser = argparse.ArgumentParser("lmkit", description=about, **_STYLE)
    parser.add_argument("--version", action="version", version=f"lmkit {lmkit.__version__}")
    fitters = parser.add_subparsers(dest="fitter", required=True, title="models")

    def fitter(name: str, purpose: str) -> argparse.ArgumentParser:
        subcommand = fitters.add_parser(name, help=purpose, description=f"Fit {purpose}.", **_STYLE)
        _add_shared(subcommand)
        return subcommand

    linear = fitter("lm", "a linear model, by least squares")
    linear.add_argument("--tol", type=float, help="how nearly collinear a column is aliased (1e-9)")
    _add_generalized(fitter("glm", "a generalized linear model"))
    return parser


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"must be a whole number of 1 or more, not '{text}'")
    return int(text)


def _add_shared(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("formula", help='as in R, in quotes: "log(y) ~ x + group"')
    add("data", metavar="file", help="a CSV file with a header")
    add("--weights", metavar="EXPRESSION", help="a column, or an expression on the columns")
    add("--offset", metavar="EXPRESSION", help='a known part of the fit: "log(exposure)"')
    add("--subset", metavar="EXPRESSION", help='the rows to use: "cyl > 4"')
    add("--missing", choices=("omit", "raise"), help="drop rows with gaps (the default), or stop")
    add("--method", help="auto (the default), qr or cholesky")
    add("--max-columns", type=_count, metavar="N", help="the widest model matrix allowed (5000)")


def _add_generalized(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--family",
        help="gaussian (the default), binomial, poisson, gamma, inverse_gaussian, quasibinomial, "
        "quasipoisson or negative_binomial",
    )
    add("--link", help="identity, log, logit, probit, cloglog, cauchit, inverse, sqrt or 1/mu^2")
    add("--theta", type=float, help="the negative binomial's theta; estimated if not given")
    add("--firth", action="store_true", help="reduce bias, for finite estimates under separation")
    add("--max-iter", type=_count, metavar="N", help="the most iterations (100)")
    add("--tol", type=float, help="stop once coefficients change by less than this share (1e-8)")
