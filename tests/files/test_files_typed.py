"""A table gives the same model from its file as from memory, whoever wrote the file."""

import datetime
import decimal
import io
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from files_support import cells, opened, read, small_blocks, streamed
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import feather, ipc, parquet
from support import REFERENCE, assert_close, reference

import lmkit
from lmkit import DataError, LmkitWarning, lm, read_table, scan
from lmkit.cli import main

pl = pytest.importorskip("polars")
dd = pytest.importorskip("dask.dataframe")
pyreadstat = pytest.importorskip("pyreadstat")
FORMATS = REFERENCE / "formats"
DAY = pd.Timestamp("2020-01-30")

# Three values of each type, from which a column is drawn.
COLUMNS = {
    "float": pd.Series([1.234, 2.345, -1000.5]),
    "integer": pd.Series([3, 2003, -7], dtype="Int64"),
    "logical": pd.Series([True, False, True], dtype="boolean"),
    "text": pd.Series(["b", "A", "é"]),
    "codes": pd.Series(["01", "1", "002"]),
    "category": pd.Series(pd.Categorical(["lo", "hi", "mid"], ["mid", "lo", "hi"])),
    "date": pd.Series(DAY + pd.to_timedelta([0, 1, 400], "D")),
    "timestamp": pd.Series(DAY + pd.to_timedelta([0, 90, 4000], "min")),
    "float32": pd.Series([0.1, 0.7, 2.5], dtype="float32"),
    "duration": pd.Series(pd.to_timedelta([5, 90, 4000], "min")),
    "ordered": pd.Series(pd.Categorical(["lo", "hi", "mid"], ["lo", "mid", "hi"], ordered=True)),
    "numbered": pd.Series(pd.Categorical([30, 4, 100])),
    "zoned": pd.Series(pd.date_range(DAY, periods=3, freq="7h", tz="Asia/Tokyo")),
    "period": pd.Series(pd.period_range("2020-01", periods=3, freq="Q")),
    "decimal": pd.Series(list(map(decimal.Decimal, ["0.10", "1.23", "99.99"]))),
    "clock": pd.Series([datetime.time(1, 30), datetime.time(12), datetime.time(23, 5, 7)]),
}
PLAIN = ["float", "integer", "text", "codes", "date", "timestamp"]
POLARS = [name for name in COLUMNS if name not in ("numbered", "period")]


def polars_frame(table):
    frame = pl.from_pandas(table)
    return frame.cast({"v": pl.Enum(["mid", "lo", "hi"])}) if "mid" in set(table["v"]) else frame


def write_stream(table, path):
    with ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, 5)


def write_xls(table, path):
    xlwt = pytest.importorskip("xlwt")
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for column, (name, values) in enumerate(table.items()):
        style = xlwt.easyxf(num_format_str="YYYY-MM-DD hh:mm" if values.dtype.kind == "M" else None)
        sheet.write(0, column, name)
        for row, value in enumerate(values.tolist(), 1):
            if not pd.isna(value):
                sheet.write(row, column, value, style)
    book.save(path)


def write_dask(table, path):
    import dask

    with dask.config.set({"scheduler": "synchronous", "dataframe.convert-string": False}):
        schema = pa.Schema.from_pandas(table, preserve_index=False)
        dd.from_pandas(table, npartitions=12).to_parquet(
            path, schema={f.name: f.type for f in schema}
        )


def write_stata(table, path):
    table.astype({"v": float} if table["v"].dtype == "Int64" else {}).to_stata(
        path, write_index=False, version=118
    )


def write_sav(table, path):
    pyreadstat.write_sav(table.astype({"v": float} if table["v"].dtype == "Int64" else {}), path)


def same(table):
    return table


# The table as the writer's library holds it, how it is written, and the types that it can store.
WRITERS = {
    "pandas parquet": (same, lambda t, p: t.to_parquet(p, row_group_size=7), list(COLUMNS)),
    "pandas feather": (same, lambda t, p: t.to_feather(p, chunksize=7), list(COLUMNS)),
    "arrow parquet": (pa.Table.from_pandas, parquet.write_table, list(COLUMNS)),
    "arrow feather": (pa.Table.from_pandas, feather.write_feather, list(COLUMNS)),
    "arrow stream": (pa.Table.from_pandas, write_stream, list(COLUMNS)),
    "polars parquet": (polars_frame, lambda t, p: t.write_parquet(p, row_group_size=7), POLARS),
    "polars feather": (polars_frame, lambda t, p: t.write_ipc(p), POLARS),
    "dask": (
        same,
        write_dask,
        [name for name in COLUMNS if name not in ("numbered", "decimal", "clock")],
    ),
    "stata": (same, write_stata, [*PLAIN, "category", "float32"]),
    "spss": (same, write_sav, PLAIN),
    "xlsx": (
        same,
        lambda t, p: t.to_excel(p, index=False, engine="openpyxl"),
        [*PLAIN, "logical", "duration"],
    ),
    "ods": (same, lambda t, p: t.to_excel(p, index=False, engine="odf"), [*PLAIN, "logical"]),
    "xls": (same, write_xls, [*PLAIN, "logical"]),
}


def assert_same_model(found, expected):
    assert list(found.coef.index) == list(expected.coef.index)
    assert found.nobs == expected.nobs
    assert_close(found.coef, expected.coef, 1e-7)


@pytest.mark.parametrize(
    ("writer", "kind"), [(writer, kind) for writer in WRITERS for kind in WRITERS[writer][2]]
)
@settings(max_examples=2)
@given(draws=st.lists(st.integers(-1, 2), min_size=12, max_size=20))
def test_a_file_gives_the_model_of_its_table(writer, kind, draws):
    from lmkit.sklearn import FormulaRegressor

    held, write, _ = WRITERS[writer]
    column = COLUMNS[kind].reindex([*draws, 0, 1, 2]).reset_index(drop=True)
    frame = pd.DataFrame({"y": np.sin(np.arange(len(column)) ** 2), "v": column})
    table = held(frame)
    expected = lm("y ~ .", table)
    with tempfile.TemporaryDirectory() as folder:
        write(table, path := str(Path(folder, "table.ods" if writer == "ods" else "table.xlsx")))
        for data in (path, read_table(path), scan(path, chunk_rows=4)):
            assert_same_model(lm("y ~ .", data), expected)
        assert_close(expected.predict(path), expected.predict(table), 1e-7)
    features = table.drop(columns="y") if held is same else table.select(["v"])
    assert_same_model(FormulaRegressor().fit(features, frame["y"]).model_, expected)


ROWS = pd.DataFrame({"y": [1.0, 3, 2, 5, 4, 7], "x": [2.0, 1, 4, 3, 7, 5], "g": list("aabbcc")})
INDEXES = {
    "range": pd.RangeIndex(5, 11, name="id"),
    "unnamed": pd.Index([9, 4, 5, 1, 0, 7]),
    "named": pd.Index([9, 4, 5, 1, 0, 7], name="id"),
    "dates": pd.date_range(DAY, periods=6, name="id"),
    "several": pd.MultiIndex.from_arrays([[1, 1, 2, 2, 3, 3], list("uvuvuv")], names=["id", None]),
}


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("format", ["parquet", "feather"])
def test_a_stored_index_is_no_predictor(index, format, tmp_path):
    table = pa.Table.from_pandas(ROWS.set_axis(INDEXES[index]))
    {"parquet": parquet.write_table, "feather": feather.write_feather}[format](
        table, path := tmp_path / "a"
    )
    for data in (table, path, read_table(path), scan(path), scan(table)):
        assert_same_model(lm("y ~ .", data), lm("y ~ .", ROWS))
        if "id" in table.column_names:  # which can still be named
            assert lm("y ~ x + id", data).rank == 3


@pytest.mark.parametrize(
    "keys", [list("aabbcc"), ["01", "01", "1", "1", "a b", None], [5, 5, 10, 10, 9, 9]]
)
@pytest.mark.parametrize("writer", ["pandas", "dask", "polars"])
def test_partition_folders_give_columns(keys, writer, tmp_path):
    table = ROWS.assign(g=keys)
    if writer == "polars":
        pl.from_pandas(table).write_parquet(tmp_path, partition_by="g")
    elif writer == "dask":
        dd.from_pandas(table, 1).to_parquet(
            tmp_path, partition_on="g", compute_kwargs={"scheduler": "sync"}
        )
    else:
        table.to_parquet(tmp_path, partition_cols=["g"])
    (tmp_path / "_SUCCESS").touch()
    listed = sorted(tmp_path.glob("**/*.parquet"))
    for data in (tmp_path, scan(tmp_path), scan(f"{tmp_path}/**/*.parquet"), scan(listed)):
        assert_same_model(lm("y ~ .", data), lm("y ~ .", table))


def test_a_key_that_has_lost_its_order_is_not_given_another(tmp_path):
    sizes = pd.Categorical(["lo", "lo", "mid", "mid", "hi", "hi"], ["lo", "mid", "hi"], True)
    ROWS.assign(g=sizes).to_parquet(tmp_path, partition_cols=["g"])
    for data in (tmp_path, scan(tmp_path)):
        coef = lm("y ~ g", data).coef
        assert list(coef.index) == ["(Intercept)", "glo", "gmid"]
        assert_close(coef, [5.5, -3.5, -2])


MONTHS = pd.period_range("2020-01", periods=3, freq="M")
# The values of a column in two files, and those of the whole.
PARTS = {
    "own categories": (pd.Categorical(list("cdd")), pd.Categorical(list("aab")), list("cddaab")),
    "categories and text": (pd.Categorical(list("cdd")), list("aab"), list("cddaab")),
    "blank, then text": ([np.nan] * 3, list("aab"), [None] * 3 + list("aab")),
    "blank, then dates": ([np.nan] * 3, MONTHS.start_time, [None] * 3 + list(MONTHS.start_time)),
    "logicals, numbers": (
        [True, False, True],
        [0, None, 1],
        [True, False, True, False, None, True],
    ),
    "periods": (MONTHS, MONTHS.asfreq("D", "start"), list(MONTHS.start_time) * 2),
}


@pytest.mark.parametrize("case", PARTS)
def test_the_parts_of_a_folder_may_store_a_column_differently(case, tmp_path):
    first, second, whole = PARTS[case]
    ROWS[:3].assign(g=first).to_parquet(tmp_path / "0")
    ROWS[3:].assign(g=second).to_parquet(tmp_path / "1")
    for data in (tmp_path, scan(tmp_path)):
        assert_same_model(lm("y ~ g", data), lm("y ~ g", ROWS.assign(g=whole)))


def test_each_part_keeps_the_levels_of_its_own_enum(tmp_path):
    for at, levels in enumerate((["b", "a"], ["c", "b", "a"])):
        part = pl.from_pandas(ROWS[3 * at : 3 * at + 3])
        part.cast({"g": pl.Enum(levels)}).write_parquet(tmp_path / str(at))
    table = read_table(tmp_path)
    assert cells(table) == cells(ROWS)
    assert list(table["g"].cat.categories) == ["c", "b", "a"]


def test_a_page_that_fails_its_checksum_is_refused():
    parquet.write_table(
        pa.table({"y": np.arange(100.0)}),
        buffer := io.BytesIO(),
        write_page_checksum=True,
        compression="none",
    )
    data = buffer.getvalue()
    with pytest.raises(DataError, match="checksum"):
        read(data.replace(np.float64(50).tobytes(), np.float64(50.5).tobytes()))


def test_int96_keeps_far_dates():
    table = pa.table({"until": [datetime.datetime(9999, 12, 31), datetime.datetime(1, 1, 1)]})
    parquet.write_table(table, buffer := io.BytesIO(), use_deprecated_int96_timestamps=True)
    assert read(buffer.getvalue())["until"].dt.year.tolist() == [9999, 1]


def test_periods_are_read_by_a_process_that_has_seen_none(tmp_path):
    table = ROWS.assign(x=pd.period_range("2020-01", periods=6, freq="M"))
    table.to_parquet(path := tmp_path / "a.parquet")
    code = "import sys, lmkit; print(lmkit.lm('y ~ x', sys.argv[1]).coef['x'])"
    found = float(subprocess.check_output([sys.executable, "-c", code, path]))
    assert_close(found, np.polyfit([0, 31, 60, 91, 121, 152], table["y"], 1)[0])


@pytest.mark.parametrize("kind", ["intervals", "periods"])
def test_categories_that_are_intervals_or_periods(kind, tmp_path):
    values = pd.cut(ROWS["x"], [0, 2, 4, 8]) if kind == "intervals" else MONTHS.repeat(2)
    table = ROWS.assign(v=values).astype({"v": "category"})
    try:
        arrow = pa.Table.from_pandas(table)
    except pa.ArrowInvalid:
        pytest.skip("An older pyarrow cannot write a categorical of periods.")
    assert_same_model(lm("y ~ v", arrow), lm("y ~ v", table))
    table.to_feather(path := tmp_path / "a")
    code = "import sys, lmkit; print(*lmkit.lm('y ~ v', sys.argv[1]).coef)"
    found = subprocess.check_output([sys.executable, "-c", code, path]).split()
    assert_close(list(map(float, found)), lm("y ~ v", table).coef)
    if kind == "periods":
        # This process has registered pandas' types, with which Arrow misreads such a file.
        with pytest.raises(DataError, match="categorical of periods"):
            lm("y ~ v", path)


@pytest.mark.parametrize("value", [b"a", ["a"]])
def test_polars_columns_that_no_model_can_use(value, tmp_path):
    pl.from_pandas(ROWS).with_columns(v=pl.Series([value] * 6)).write_ipc(path := tmp_path / "a")
    assert_same_model(lm("y ~ x", path), lm("y ~ x", ROWS))
    with pytest.raises(DataError, match="'v' holds values of type"):
        lm("y ~ v", path)


def test_parquet_is_judged_by_its_size_when_loaded(tmp_path, monkeypatch):
    table = pa.table({"y": np.arange(50_000) % 7, "note": ["long " * 400] * 50_000})
    parquet.write_table(table, path := tmp_path / "a.parquet", compression="zstd")
    assert path.stat().st_size < 20_000 and table.nbytes > 1e8
    for limit, streams in ((50_000_000, True), (200_000_000, False)):
        monkeypatch.setattr(lmkit.options, "max_table_bytes", limit)
        assert isinstance(lm("y ~ 1", path).fitted, pd.Series) != streams


@pytest.mark.parametrize(
    ("format", "number", "expected"),
    [
        ("%td", 21915, "2020-01-01"),
        ("%-tdDD/NN/CCYY", -1, "1959-12-31"),
        ("%d", 1, "1960-01-02"),
        ("%tc", 1_893_456_000_500, "2020-01-01 00:00:00.5"),
        ("%tC", 1_893_456_027_000, "2020-01-01"),  # with 27 leap seconds
        ("%tw", 52 * 60 + 51, "2020-12-23"),
        ("%tm", -1, "1959-12-01"),
        ("%tq", 243, "2020-10-01"),
        ("%th", 121, "2020-07-01"),
        ("%ty", 2003, 2003),
        ("%tg", 17, 17),
        ("%tbnyse", 17, 17),
    ],
)
def test_statas_formats_of_time(format, number, expected):
    pd.DataFrame({"t": [float(number), None]}).to_stata(buffer := io.BytesIO(), write_index=False)
    data = buffer.getvalue().replace(b"%10.0g".ljust(20, b"\0"), format.encode().ljust(20, b"\0"))
    value = pd.Timestamp(expected) if isinstance(expected, str) else expected
    assert cells(read(data)) == {"t": [value, None]}


def test_a_label_of_a_missing_code_makes_no_codes():
    labels = {"x": {2_147_483_622: "Refused"}}
    ROWS.to_stata(buffer := io.BytesIO(), write_index=False, value_labels=labels)
    assert cells(read(buffer.getvalue())) == cells(ROWS)


DAYS = [
    pd.Timestamp("2020-02-28") + pd.Timedelta(days=d) if d is not None else None
    for d in (0, 1, 2, None, 400, -30000)
]
MOMENTS = list(pd.date_range("2020-03-01", periods=6, freq="h"))
HOURS = [pd.Timedelta(hours=h) if h is not None else None for h in (6, 12, 36, None, 0, 3)]


@pytest.mark.parametrize(
    ("file", "sheet"), [("kinds.rds", None), ("kinds_ascii.rds", None), ("several.RData", "kinds")]
)
def test_rs_columns_keep_their_types(file, sheet):
    table = read_table(FORMATS / file, sheet=sheet)
    assert list(table.index) == list("abcdef")
    assert cells(table.drop(columns="nested")) == {
        "y": [1.234, 3, 2, None, 4.5, 7],
        "count": [3, None, 1, 4, 1, 5],
        "flag": [True, False, None, True, True, False],
        "text": ["01", "Köln", None, "NA", "01", "x"],
        "size": ["lo", "hi", "mid", None, "lo", "hi"],
        "rank": list("babcca"),
        "day": DAYS,
        "moment": MOMENTS,
        "wait": HOURS,
        "coded": ["no", "yes", "no", "yes", None, "no"],
    }
    assert list(lm("y ~ size", table).coef.index) == ["(Intercept)", "sizemid", "sizehi"]
    assert list(lm("y ~ rank", table).coef.index) == ["(Intercept)", "rank.L", "rank.Q"]


def test_text_that_r_stored_as_numbers():
    assert cells(read_table(FORMATS / "deferred.rds")) == {
        "whole": ["1", None, "100000", "4", "5", "6"],
        "real": ["1e+05", "100000.5", "0.333333333333333", None, "NaN", "-Inf"],
        "fixed": ["100000", "100000.5", "0.333333333333333", None, "NaN", "-Inf"],
    }


def test_missing_codes_and_contrasts_in_a_file_from_r():
    with pytest.warns(LmkitWarning, match="'group' was given contrasts") as said:
        table = read_table(FORMATS / "attributes.rds")
    assert len(said) == 1
    assert list(table["answer"].cat.categories) == ["no", "yes"]
    assert cells(table)["answer"] == ["no", "yes", None, "no"]
    assert cells(table)["income"] == [1.5, None, 2, None]


def test_a_file_from_r_must_hold_one_data_frame():
    with pytest.raises(DataError, match="'other' and 'kinds'"):
        read_table(FORMATS / "several.RData")
    with pytest.raises(DataError, match="no data frame"):
        read_table(FORMATS / "matrix.rds")


@pytest.mark.parametrize("file", ["times.sas7bdat", "times.xpt", "times.sav"])
def test_dates_and_times_of_spss_and_sas(file):
    found = cells(streamed(FORMATS / file, ["day", "moment", "clock"], rows=4))
    assert found == {"day": DAYS, "moment": MOMENTS, "clock": HOURS}


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_must_be_one_whole_table(version, tmp_path):
    table = pd.concat([ROWS] * 5, ignore_index=True)
    pyreadstat.write_xport(table, path := tmp_path / "a.xpt", file_format_version=version)
    data = path.read_bytes()
    assert cells(read(data)) == cells(table)
    for lost in (1, 80, 100, 160):
        with pytest.raises(DataError, match="cut short"):
            read(data[:-lost])
    with pytest.raises(DataError, match="holds 2 tables"):
        read(data + data[240:])


def test_a_stata_file_that_has_lost_its_labels_is_refused():
    ROWS.astype({"g": "category"}).to_stata(buffer := io.BytesIO(), version=118)
    data = buffer.getvalue()
    with pytest.raises(DataError, match="cut short"):
        read(data[: data.index(b"<lbl>")])


def test_spss_labels():
    with pytest.warns(LmkitWarning, match="only some values of 'partly'") as said:
        table = read_table(FORMATS / "times.sav")
    assert len(said) == 1
    assert list(table["size"].cat.categories) == ["lo", "mid", "hi", "unused"]
    assert cells(table)["income"] == [1.5, None, 2.5, 3, None, 4]
    assert cells(table)["region"][:2] == ["North", "South"]


@pytest.mark.parametrize(
    "format", ["rds", "RData", "sas7bdat", "sav", "xpt", "feather", "ods", "xls"]
)
def test_the_command_fits_auto_from_each_format(format, auto, tmp_path, capsys):
    writers = {
        "sav": pyreadstat.write_sav,
        "xpt": pyreadstat.write_xport,
        "feather": pd.DataFrame.to_feather,
        "ods": WRITERS["ods"][1],
        "xls": write_xls,
    }
    path = (tmp_path if format in writers else FORMATS) / f"auto.{format}"
    writers.get(format, lambda *_: None)(auto, str(path))
    auto.to_csv(plain := tmp_path / "auto.csv", index=False)
    formula, printed = "log(city_distance) ~ log(engine_size) + fuel", []
    for file in (path, plain):
        assert main(["lm", formula, str(file)]) == 0
        printed.append(capsys.readouterr())
    assert printed[0] == printed[1]
    assert_close(lm(formula, path).coef, reference("formats")["auto"])


@pytest.mark.parametrize(
    ("file", "module", "extra"),
    [
        ("times.sav", "pyreadstat", "spss"),
        ("times.xpt", "pyreadstat", "sas"),
    ],
)
def test_a_missing_extra_is_named(file, module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=f"extra '{extra}'.*pip install {module}"):
        read_table(FORMATS / file)


def sheet(*rows):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in rows:
        book.active.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def test_only_the_text_cells_of_a_sheet_are_parsed():
    content = sheet(["a", "b", "c"], [1.234, "1,5", 1.234], [2.345, "2,5", "1.234,5"])
    assert cells(read(content, decimal=",")) == {
        "a": [1.234, 2.345],
        "b": [1.5, 2.5],
        "c": [1.234, 1234.5],
    }
    with pytest.warns(LmkitWarning) as said:
        assert cells(read(content))["b"] == ["1,5", "2,5"]
    assert "stored as text" in str(said[0].message)


def test_a_sheets_accents_may_be_composed_or_not():
    content = sheet(["e\u0301", "g"], [1, "\xe9"], [2, "e\u0301"])
    assert cells(read(content)) == {"\xe9": [1, 2], "g": ["\xe9", "\xe9"]}


def test_a_sheets_times_and_escapes():
    content = sheet(
        ["t", "g"],
        [datetime.time(6), "North_x000D_\nEast"],
        [datetime.timedelta(1.5), "North\nEast"],
    )
    assert cells(read(content)) == {"t": [0.25, 1.5], "g": ["North East"] * 2}


@pytest.mark.parametrize(
    "cell",
    [
        "0x1F",
        "0X1f",
        "+5",
        "-0",
        "1e3",
        "1d3",
        "1_0",
        "007",
        "inf",
        "nan(1)",
        "TRUE",
        "1",
        " 5 ",
        "5L",
        "٣",
        "2020-01-31 10",
        "2020-01-31T10Z",
        "20200131",
        "2020-01-31 10:00:00.1234567",
        "2020-01",
        "t",
    ],
)
@pytest.mark.parametrize(
    "others", [["12"], ["1.5"], ["1,5"], ["T", "F"], ["2020-01-30"], ["2020-01-30", "1 Feb 2020"]]
)
def test_a_cell_has_one_meaning_wherever_it_lies(cell, others):
    rows = [f"{other}\t1\n" for other in others * (60 // len(others))]
    with small_blocks(), warnings.catch_warnings(action="ignore", category=LmkitWarning):
        early = cells(read("".join(["a\tb\n", f"{cell}\t1\n", *rows])))["a"]
        late = cells(read("".join(["a\tb\n", *rows, f"{cell}\t1\n"])))["a"]
    assert early[1:] + early[:1] == late


def test_a_decimal_comma_settles_other_columns_from_anywhere():
    rows = ["1.234\t7\n"] * 90
    with small_blocks():
        for text in (
            "".join(["a\tb\n5\t1,5\n", *rows]),
            late := "".join(["a\tb\n", *rows, "5\t1,5\n"]),
        ):
            assert read(text)["a"].max() == 1234
        with pytest.raises(DataError, match="decimal="):
            streamed(opened(late))


def test_zstandard_may_start_with_a_skippable_frame():
    frame = pa.compress(b"a,b\n1,2\n", "zstd", asbytes=True)
    assert cells(read(b"\x5a\x2a\x4d\x18\x64\0\0\0" + bytes(100) + frame)) == {"a": [1], "b": [2]}


@pytest.mark.parametrize("cells", [("1.234", "1,234"), ("1,234", "1.234")])
def test_two_marks_that_could_each_be_decimal_are_doubted_in_any_order(cells, tmp_path):
    (path := tmp_path / "a.tsv").write_text("a\tb\n{}\t2\n{}\t1\n".format(*cells))
    with pytest.warns(lmkit.LmkitWarning, match="decimals or thousands"):
        assert lmkit.read_table(path)["a"].tolist() == list(cells)
