"""Ways to the same fit give the same answers, for every model, verb and covariance.

A model joins through the registry, and a verb through its signature. Which verbs a model refuses is
held by the table in docs/verbs.md. Set LMKIT_EXAMPLES to the number of seeds to try.
"""

import os

import pytest
from equal_sides import EQUIVALENCES, Equivalence
from exemptions import EXEMPTIONS
from model_cases import CASES
from side_by_side import differences


def unexplained(equivalence, case, seed):
    return [
        f"{equivalence}: {where}: {detail}"
        for where, detail in differences(equivalence, case, seed)
        if not any(each.covers(equivalence, case, where) for each in EXEMPTIONS)
    ]


@pytest.mark.parametrize("seed", range(int(os.environ.get("LMKIT_EXAMPLES", 1))))
@pytest.mark.parametrize("case", CASES)
def test_both_sides_agree(case, seed):
    names = [name for name, rule in EQUIVALENCES.items() if rule.applies(CASES[case])]
    found = [line for name in names for line in unexplained(name, case, seed)]
    assert not found, "\n".join(found[:30])


def test_a_change_in_the_fourth_digit_is_seen(monkeypatch):
    def sides(side, seed):
        return side, side.changed(lambda rows: rows.assign(y=rows["y"] * 1.0001))

    monkeypatch.setitem(EQUIVALENCES, "unequal", Equivalence(sides))
    assert any("coef[x]" in line for line in unexplained("unequal", "pcr", 0))
