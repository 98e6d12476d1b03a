"""What a call of s(), te() or ti() asks for, with mgcv's defaults."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from lmkit.errors import FormulaError, LmkitError, LmkitWarning, listing, warn
from lmkit.formula.parsing.syntax import Brackets, Call, Chain, Constant, Node, Unary
from lmkit.formula.smooths.penalised_splines import polynomial_count
from lmkit.formula.values import Value, flag, vector, whole_number

SMOOTHS = ("s", "te", "ti")
# The most functions in one basis, and the most sites of a thin-plate spline.
LARGEST_BASIS = 2_000
_KINDS = ("tp", "cr", "cc", "ps", "re")
_OPTIONS = ("k", "bs", "by", "fx", "m", "d")
_NO_BY = (Constant("NULL"), Constant("NA"))
_INSTEAD = {
    **dict.fromkeys(("ts", "cs"), " To let a term shrink to nothing, pass ⟦select=True⟧."),
    **dict.fromkeys(("fs", "sz"), " For a curve in each level, write g + s(x, by = g)."),
}


class MarginRequest(NamedTuple):
    """A spline of one kind in some covariates, with k functions and a penalty of some order."""

    kind: str
    covariates: tuple[Node, ...]
    k: int
    order: int
    fixed: bool


@dataclass(frozen=True)
class Request:
    """A smooth as it is written. Each covariate is spelt so that it could be a term."""

    node: Call
    margins: tuple[MarginRequest, ...]
    by: Node | None

    @property
    def covariates(self) -> list[Node]:
        """Those of the margins, and then any `by`."""
        return [node for m in self.margins for node in m.covariates] + [*filter(None, [self.by])]

    @classmethod
    def of(cls, node: Call, evaluate: Callable[[Node], Value]) -> Request:
        """Read a call, and refuse what could not be fitted to any data."""
        try:
            for keyword in filter(None, node.keywords):
                if keyword not in _OPTIONS or (keyword, node.function) == ("d", "s"):
                    known = listing(_OPTIONS[: 5 if node.function == "s" else 6])
                    raise FormulaError(f"it has no argument '{keyword}'. It takes {known}.")
            covariates, by = arguments_of(node)
            if not covariates or len(set(covariates)) < len(covariates):
                raise FormulaError("it needs one or more covariates, each named once.")
            for each in (each for each in covariates if not each.names):
                raise FormulaError(f"{each.text} is no covariate. Name the option, as in k = 10.")
            if by and not by.names:
                raise FormulaError(f"by must be a column, with no quotes, and not {by.text}.")
            given = zip(node.keywords, node.arguments)
            options = {name: evaluate(each) for name, each in given if name not in (None, "by")}
            margins = _margins(node.function, tuple(map(as_term, covariates)), options)
        except LmkitError as error:
            raise error.after(f"In '{node.text}': ") from None
        return cls(node, margins, by and as_term(by))


def arguments_of(node: Call) -> tuple[list[Node], Node | None]:
    """A smooth's covariates, and its `by`."""
    given = list(zip(node.keywords, node.arguments))
    by = dict(given).get("by")
    return [each for name, each in given if name is None], None if by in _NO_BY else by


def label_of(node: Call) -> str:
    """mgcv's name for a smooth, which a level of any `by` follows."""
    covariates, by = arguments_of(node)
    return f"{node.function}({','.join(x.text for x in covariates)}){f':{by.text}' if by else ''}"


def as_term(node: Node) -> Node:
    """A covariate, in I() if a formula would take its operators for its own."""
    return Call("I", (node,), (None,)) if isinstance(node, Brackets | Chain | Unary) else node


def _margins(
    function: str, covariates: tuple[Node, ...], options: dict[Any, Value]
) -> tuple[MarginRequest, ...]:
    tensor = function != "s"
    sizes = [1] * len(covariates) if tensor else [len(covariates)]
    if options.get("d") is not None:
        sizes = [whole_number(each, "d") for each in vector(options["d"], "d")]
        if sum(sizes) != len(covariates):
            raise FormulaError(f"d must add up to the {len(covariates)} covariates.")

    def for_each(name: str, default: Any) -> tuple[Any, ...]:
        values = (default,) if options.get(name) is None else vector(options[name], name)
        if name == "m" and not tensor:
            return (values,)
        if len(values) not in (1, len(sizes)):
            each = f", or one for each of the {len(sizes)} margins" * (len(sizes) > 1)
            raise FormulaError(f"{name} must be one value{each}.")
        return values * (len(sizes) // len(values))

    margins, first = [], 0
    kinds = for_each("bs", "cr" if tensor else "tp")
    for size, kind, k, m, fx in zip(
        sizes, kinds, for_each("k", math.nan), for_each("m", math.nan), for_each("fx", False)
    ):
        kind = "tp" if tensor and size > 1 and kind in ("cr", "ps") else kind  # as in mgcv
        _check_kind(kind, size, tensor)
        order = _order(kind, size, m if isinstance(m, tuple) else (m,))
        nodes, first = covariates[first : first + size], first + size
        margins.append(
            MarginRequest(kind, nodes, _k(k, kind, size, order, tensor), order, flag(fx, "fx"))
        )
    if (width := math.prod(margin.k for margin in margins)) > LARGEST_BASIS:
        raise FormulaError(
            f"its basis would have {width:,} functions, and the limit is {LARGEST_BASIS:,}. "
            "Lower k."
        )
    return tuple(margins)


def _check_kind(kind: Any, size: int, tensor: bool) -> None:
    if kind not in _KINDS:
        known = listing(_KINDS, last="or")
        raise FormulaError(f"bs must be {known}, not {kind!r}.{_INSTEAD.get(kind, '')}")
    if kind == "re" and tensor:
        raise FormulaError('a random effect cannot be a margin. Write s(g, bs = "re").')
    if kind in ("cr", "cc", "ps") and size > 1:
        raise FormulaError(
            f'a spline with bs = "{kind}" has one covariate. Join several with te().'
        )


def _order(kind: str, size: int, m: tuple[Any, ...]) -> int:
    """The order of the derivative or the difference that is penalised."""
    if kind == "tp" and m[1:] == (0,):
        raise FormulaError(
            "a smooth cannot be made without its straight part. To test whether a curve is a "
            "line, fit both and compare them with anova()."
        )
    given = [whole_number(each, "m") for each in m if each == each]
    if kind == "tp":
        order = given[0] if given else (size + 1) // 2 + 1
        if len(given) > 1 or not size < 2 * order <= size + 8:
            raise FormulaError(f"m must be one number from {size // 2 + 1} to {size // 2 + 4}.")
        return order
    if given and (given[0] != 2 or len(given) > 1 + (kind == "ps")):
        others = " For other differences than the second, write m = c(2, 1)." * (kind == "ps")
        raise FormulaError(f'with bs = "{kind}" the spline is cubic, so m is 2.{others}')
    return given[-1] if given else 2


def _k(k: Any, kind: str, size: int, order: int, tensor: bool) -> int:
    """The number of functions. As in mgcv, -1 and NA ask for the default."""
    if kind == "re":
        return 1
    polynomials = polynomial_count(size, order)
    least = {"tp": polynomials + 1, "cr": 3, "cc": 4, "ps": max(4, order + 1)}[kind]
    if k == -1 or k != k:
        wiggly = (8, 27, 100)[min(size, 3) - 1]
        return max(least, 5**size if tensor else polynomials + wiggly if kind == "tp" else 10)
    if whole_number(k, "k") < least:
        warn(LmkitWarning(f"A smooth was given k = {k:g}, and has its least, {least}."))
    return max(int(k), least)
