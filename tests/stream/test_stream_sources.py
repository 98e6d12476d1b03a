"""What a scan reads, how often, and what it refuses."""

import io
import sqlite3

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import assert_close

import lmkit
from lmkit import DataError, FormulaError, glm, lm, scan

FORMULA = "log(city_distance) ~ log(engine_size) + fuel"
R_COEF = [3.05993, -0.68178, -0.27814]


def pieces(table, rows=30):
    return [table[start : start + rows] for start in range(0, len(table), rows)]


class Counted:
    def __init__(self, table):
        self.table, self.passes = table, 0

    def __call__(self):
        self.passes += 1
        return iter(pieces(self.table))


def database(table, _):
    connection = sqlite3.connect(":memory:")
    table.to_sql("cars", connection)
    yield from pd.read_sql("select * from cars", connection, chunksize=40)
    connection.close()


def several_files(table, folder):
    for number, piece in enumerate(pieces(table, 90)):
        piece = piece.rename(columns=str.upper) if number else piece
        piece[piece.columns[::-1]].to_csv(folder / f"{number}.csv.gz", index=False)
    return folder / "*.csv.gz"


def parquet(table, folder):
    table.to_parquet(folder / "cars.parquet", row_group_size=50)
    return folder / "cars.parquet"


SOURCES = {
    "list": lambda table, _: pieces(table),
    "generator": lambda table, _: iter([table[:0], *pieces(table), table[:0]]),
    "polars": lambda table, _: pl.from_pandas(table).iter_slices(40),
    "batches": lambda table, _: pa.Table.from_pandas(table).to_reader(40),
    "dicts": lambda table, _: [piece.to_dict("list") for piece in pieces(table)],
    "open file": lambda table, _: io.BytesIO(table.to_csv(index=False).encode()),
    "database": database,
    "glob": several_files,
    "parquet": parquet,
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_the_textbook_fit(kind, auto, tmp_path):
    fit = lm(FORMULA, scan(SOURCES[kind](auto, tmp_path), chunk_rows=64))
    assert fit.nobs == 203
    assert_close(fit.coef, R_COEF, 2e-5)
    assert "fuelgas" in str(fit.summary())


@pytest.mark.parametrize(
    ("terms", "passes"),
    [
        ("brand * hp + I(hp > 90) + factor(n_cylinders)", 1),
        ("ns(hp, knots = 100, Boundary.knots = c(50, 250)) + scale(hp, 3, 2):fuel", 1),
        ("poly(hp, 2) + scale(length) + ns(width, 3)", 2),
        ("poly(scale(hp), 2)", 3),
    ],
)
@pytest.mark.filterwarnings("ignore::lmkit.RankWarning")
def test_passes(auto, terms, passes):
    source = Counted(auto)
    fit = lm(f"city_distance ~ {terms}", scan(source), weights="width")
    fit.coef_table(), fit.anova(), fit.aic
    assert source.passes == passes


def test_a_source_read_once_is_refused_before_it_is_used_up(auto):
    source = scan(iter(pieces(auto)))
    with pytest.raises(DataError, match=r"'scale\(hp\)' learns .* only once"):
        lm("city_distance ~ scale(hp)", source)
    with pytest.raises(DataError, match="several passes"):
        glm(FORMULA, source)
    with pytest.raises(FormulaError, match="Did you mean 'fuel'"):
        lm("hp ~ fule", source)
    fit = lm(FORMULA, source)
    assert fit.nobs == 203
    for again in (lambda: fit.vcov("HC0"), lambda: fit.fitted, lambda: lm(FORMULA, source)):
        with pytest.raises(DataError, match="only once"):
            again()


def test_types_that_the_first_chunk_hides():
    blank = {"y": [1.0, 2.0], "x": [1, 2], "g": [None, None]}
    later = {"y": [1.0, 3.0, 4.0, 7.0], "x": [0.5, 1.5, 0.5, 1.5], "g": ["b", "b", "a", "a"]}
    fit = lm('y ~ x + I(g == "a")', scan([blank, later, blank]))
    assert_close(fit.coef, [-0.5, 2.5, 3.5])
    assert "4 observations deleted" in str(fit.summary())


def test_numbers_that_turn_to_text():
    tables = [{"y": [1, 2, 4], "x": [1, 2, 3]}, {"y": [1, 2], "x": ["4", "oops"]}]
    with pytest.raises(DataError, match=r"'x' holds numbers at the start .* starts at row 3"):
        lm("y ~ x", scan(tables))


def test_categories_keep_their_order():
    kind = pd.CategoricalDtype(["low", "mid", "high"])
    table = pd.DataFrame({"y": [5.0, 6, 3, 4, 1, 2], "g": np.repeat(["high", "mid", "low"], 2)})
    fit = lm("y ~ g", scan(table.astype({"g": kind}), chunk_rows=2))
    assert fit.coef.to_dict() == pytest.approx({"(Intercept)": 1.5, "gmid": 2, "ghigh": 4})


def test_a_file_that_changes_is_an_error(auto, tmp_path):
    auto.to_csv(path := tmp_path / "cars.csv", index=False)
    fit = lm(FORMULA, scan(path))
    auto[1:].to_csv(path, index=False)
    with pytest.raises(DataError, match="has changed"):
        fit.vcov("HC0")


@pytest.mark.parametrize("column", ["engine_size", "fuel"])
def test_tables_that_change_are_an_error(auto, column):
    fit = lm(FORMULA, scan(source := Counted(auto)))
    other = auto[column][auto[column] != auto.loc[0, column]].iloc[0]
    source.table.loc[0, column] = other
    with pytest.raises(DataError, match="changed between two passes"):
        fit.vcov("HC0")


def test_only_the_needed_columns_are_parsed(auto, tmp_path):
    auto.assign(note=["1"] * 202 + ["oops"]).to_csv(path := tmp_path / "cars.csv", index=False)
    assert lm(FORMULA, scan(path)).nobs == 203


def test_a_file_too_large_for_memory_is_scanned(auto, tmp_path, monkeypatch):
    auto.rename(columns=str.title).to_csv(path := tmp_path / "cars.csv", index=False)
    assert isinstance(lm(FORMULA, path).fitted, pd.Series)
    monkeypatch.setattr(lmkit.options, "max_table_bytes", 1000)
    fit = lm(FORMULA, path)
    assert "chunk at a time" in repr(fit.fitted)
    assert_close(fit.coef, R_COEF, 2e-5)


def test_what_cannot_be_done_a_chunk_at_a_time(auto):
    with pytest.raises(DataError, match="weights must be the name of a column"):
        lm(FORMULA, scan(auto), weights=auto["hp"])
    with pytest.raises(FormulaError, match="depends on all the rows"):
        lm("hp ~ f(width)", scan(auto, chunk_rows=1), env={"f": lambda x: x - x.mean()})
    with pytest.raises(DataError, match="subset selects no rows"):
        lm(FORMULA, scan(auto, chunk_rows=50), subset="hp < 0")
    with pytest.raises(FormulaError, match="'factor\\(id\\)' would make"):
        lm("y ~ factor(id)", scan({"y": np.zeros(20_000), "id": np.arange(20_000)}))


def test_an_interrupt_closes_the_source(auto):
    closed = []

    def tables():
        try:
            yield from pieces(pd.concat([auto] * 20), 1000)
        finally:
            closed.append(True)

    def interrupt(x):
        calls.append(len(x))
        if calls.count(1000) == 2:
            raise KeyboardInterrupt
        return x

    calls = []
    with pytest.raises(KeyboardInterrupt):
        lm("hp ~ f(width)", scan(tables), env={"f": interrupt})
    assert closed


def test_progress_goes_to_standard_error(auto, capsys, monkeypatch):
    lm(FORMULA, scan(auto))
    assert not capsys.readouterr().err
    monkeypatch.setattr(lmkit.options, "progress", True)
    monkeypatch.setattr("lmkit.data.progress._DELAY_SECONDS", 0)
    lm(FORMULA, scan(auto))
    printed = capsys.readouterr()
    assert "rows" in printed.err and not printed.out
