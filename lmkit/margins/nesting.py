"""Find the factors that are nested in others, as schools are in districts.

As in emmeans, b is nested in a if the terms have b only together with a, and a also without b; or
if each level of b occurs with just one level of a.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lmkit.data.columns import Factor

Names = tuple[str, ...]
# So many rows show of most pairs of factors that they are crossed.
_FIRST_ROWS = 200


def parents_in_terms(names: Sequence[str], terms: Iterable[set[str]]) -> dict[str, Names]:
    """For each column, those that the terms nest it in. A term is the columns that it reads."""
    terms = list(terms)
    uses = {name: {at for at, term in enumerate(terms) if name in term} for name in names}
    return {name: tuple(other for other in names if uses[name] < uses[other]) for name in names}


@dataclass(frozen=True, eq=False)
class Cells:
    """The combinations of levels that occur, of a column and those that it may be nested in.

    Attributes:
        written: For each column with its parents in the terms.
        seen: For each pair of columns whose first has so far determined its second.
    """

    written: dict[Names, set[Names]]
    seen: dict[Names, set[Names]]

    @classmethod
    def of(cls, factors: Mapping[str, Factor], parents: Mapping[str, Names]) -> Cells:
        """Those of some rows."""

        def occurring(names: Names) -> set[Names]:
            codes = pd.DataFrame({name: factors[name].codes for name in names}).drop_duplicates()
            # A number with too many values to be a factor has no level in most rows.
            levels = {name: (*factors[name].levels, "") for name in names}
            return set(zip(*([levels[name][max(at, -1)] for at in codes[name]] for name in names)))

        groups = [(name, *parents[name]) for name in factors if parents[name]]
        pairs = [
            (child, parent)
            for child, parent in itertools.permutations(factors, 2)
            if _determines(factors[child], factors[parent], slice(_FIRST_ROWS))
            and _determines(factors[child], factors[parent], slice(None))
        ]
        return cls(*({names: occurring(names) for names in each} for each in (groups, pairs)))

    def __add__(self, other: Cells) -> Cells:
        seen = {
            pair: self.seen[pair] | other.seen[pair] for pair in self.seen if pair in other.seen
        }
        return Cells(
            {names: cells | other.written[names] for names, cells in self.written.items()},
            {
                pair: cells
                for pair, cells in seen.items()
                if len({c[0] for c in cells}) == len(cells)
            },
        )

    def nests(self, levels: Mapping[str, Sequence[str]]) -> dict[str, dict[str, list[int]]]:
        """For each nested column, its cells, as the places of its level and of its parents'."""
        places = {name: {x: at for at, x in enumerate(each)} for name, each in levels.items()}
        tables: dict[str, pd.DataFrame] = {}
        for names, cells in (*self.written.items(), *self.seen.items()):
            child, *parents = names
            # Two factors that determine each other are nested one way only.
            parents = [
                name
                for name in parents
                if len(levels[name]) > 1 and child not in with_parents([name], tables)
            ]
            if parents and len(levels[child]) > 1:
                table = pd.DataFrame(sorted(cells), columns=names)[[child, *parents]]
                table = table.apply(lambda column: column.map(places[column.name]))
                table = table.dropna().astype(int).drop_duplicates()
                tables[child] = tables[child].merge(table) if child in tables else table
        return {name: table.to_dict("list") for name, table in tables.items()}


def with_parents(names: Iterable[str], nests: Mapping[str, Iterable[str]]) -> list[str]:
    """Each name, and after it all that it is nested in."""
    lines = (
        [name, *with_parents((each for each in nests.get(name, ()) if each != name), nests)]
        for name in names
    )
    return list(dict.fromkeys(itertools.chain.from_iterable(lines)))


def _determines(child: Factor, parent: Factor, rows: slice) -> bool:
    last = np.zeros(len(child.levels) + 1, parent.codes.dtype)
    last[child.codes[rows]] = parent.codes[rows]
    return bool((last[child.codes[rows]] == parent.codes[rows]).all())
