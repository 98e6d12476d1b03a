"""A file or a folder is read whole and with its meaning, or it is refused.

The files from R were written by reference/oddities.R.
"""

import io
import os
import sys

import pandas as pd
import pytest
from files_support import cells, read
from support import REFERENCE

from lmkit import DataError, LmkitWarning, lm, read_table, scan

FORMATS = REFERENCE / "formats"
SAVED = {
    "y": [3, 1, 4, 1],
    "falling": [2020, 2019, 2018, 2017],
    "spelt": ["4", "3", "2", "1"],
    "gap": ["a", "NA", "a", "b"],
    "latin": ["Köln", "a b", "", "why?\\\n"],
}


@pytest.mark.parametrize(
    "name",
    [
        *("workspace.RData", "workspace_ascii.RData", "workspace_2.RData"),
        *("native.rds", "hexadecimal.rds"),
    ],
)
def test_a_table_among_every_other_kind_of_object(name):
    assert cells(read_table(FORMATS / name)) == SAVED


def test_known_classes_keep_their_meaning():
    found = cells(read_table(FORMATS / "known.rds"))
    assert found["long"] == [2**53 + 1, 2**53, -5, 0]
    assert found["far"] == [3000000003, 3000000002, 3000000001, 3000000000]
    assert found["weeks"] == [
        pd.Timedelta(days=7),
        pd.Timedelta(days=14),
        None,
        pd.Timedelta("84h"),
    ]
    assert found["day"] == list(pd.date_range("2020-02-28", periods=4))
    assert found["old"] == ["no", "yes", "no", "yes"]
    assert found["scaled"] == [-0.5, -0.5, -0.5, 1.5]


@pytest.mark.parametrize(
    ("column", "named"),
    [("period", "Period"), ("cents", "money"), ("pair", "matrix"), ("root", "complex")],
)
def test_an_unknown_class_is_refused_by_name_when_it_is_used(column, named):
    assert lm("y ~ x", FORMATS / "unknown.rds").nobs == 4
    with pytest.raises(DataError, match=f"'{column}' is of R's .* {named}"):
        lm(f"y ~ {column}", FORMATS / "unknown.rds")


@pytest.mark.parametrize("name", ["shared.rds", "shared.dta", "shared.sav"])
def test_codes_that_share_a_label_stay_apart(name):
    with pytest.warns(LmkitWarning, match="several codes of 'town'"):
        towns = read_table(FORMATS / name)["town"].tolist()
    assert towns == ["Newport (1)", "Ashby", "Newport (3)", "Newport (1)"]


def write_towns(path, codes, labels):
    rows = pd.DataFrame({"town": codes, "y": range(len(codes))})
    if path.suffix == ".dta":
        rows.to_stata(path, write_index=False, value_labels={"town": labels})
    else:
        write = pytest.importorskip("pyreadstat").write_sav
        write(rows, path, variable_value_labels={"town": labels})


@pytest.mark.filterwarnings("ignore:.*several codes")
@pytest.mark.parametrize("other", ["b.dta", "b.sav", "0.dta"])
@pytest.mark.parametrize(
    "labels",
    [{3: "Newport", 2: "Bath"}, {1: "Newport", 3: "Newport", 2: "Bath"}, {1: "Ely", 2: "Bath"}],
)
def test_codes_neither_merge_nor_split_across_files(tmp_path, other, labels):
    write_towns(tmp_path / "a.dta", [1, 2], {1: "Newport", 2: "Bath"})
    write_towns(tmp_path / other, list(labels), labels)
    for call in read_table, lambda folder: lm("y ~ town", scan(folder)):
        with pytest.raises(DataError, match="Label the files alike"):
            call(tmp_path)


def test_files_need_agree_only_on_the_codes_that_they_use(tmp_path):
    write_towns(tmp_path / "a.dta", [1, 2], {1: "Newport", 2: "Bath", 3: "unused"})
    write_towns(tmp_path / "b.sav", [3, 2], {2: "Bath", 3: "Ely"})
    assert read_table(tmp_path)["town"].tolist() == ["Newport", "Bath", "Ely", "Bath"]


def test_text_of_an_unknown_encoding_and_a_table_beyond_memory():
    with pytest.raises(DataError, match="encoding='cp1252'"):
        read_table(FORMATS / "unmarked.rds")
    assert read_table(FORMATS / "unmarked.rds", encoding="cp1252")["g"][0] == "café"
    with pytest.raises(DataError, match="over half the memory"):
        read_table(FORMATS / "endless.rds")


@pytest.fixture
def sales(tmp_path):
    rows = pd.DataFrame({"year": [2022, 2023, 2024] * 4, "y": range(12)})
    rows.to_parquet(tmp_path / "sales", partition_cols=["year"])
    return tmp_path / "sales"


@pytest.mark.skipif(os.name == "nt", reason="links need rights")
class TestLinks:
    def test_a_linked_partition_is_read(self, sales):
        (sales / "year=2022").rename(archive := sales.parent / "archive")
        (sales / "year=2022").symlink_to(archive)
        assert len(read_table(sales)) == 12 == lm("y ~ year", scan(sales)).nobs

    @pytest.mark.parametrize(
        ("target", "words"),
        [("year=2022", "read twice"), (".", "read twice"), ("gone", "would lack its rows")],
    )
    def test_a_link_that_repeats_or_loses_rows_is_refused(self, sales, target, words):
        (sales / "year=2025").symlink_to(sales / target)
        with pytest.raises(DataError, match=words):
            read_table(sales)


def test_a_table_with_a_log_of_deleted_rows_is_refused(sales):
    (sales / "_delta_log").mkdir()
    with pytest.raises(DataError, match="Delta Lake"):
        read_table(sales)


def test_partitions_that_differ_only_in_spelling_stay_apart(tmp_path):
    for version in ("1.1", "1.10"):
        (tmp_path / f"version={version}").mkdir()
        (tmp_path / f"version={version}" / "part.csv").write_text("y\n1\n")
    assert read_table(tmp_path)["version"].tolist() == ["1.1", "1.10"]


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_a_named_range_is_a_column(kind):
    rows = pd.DataFrame({"y": [1.0, 3, 2]}, pd.RangeIndex(2020, 2026, 2, name="year"))
    getattr(rows, f"to_{kind}")(file := io.BytesIO())
    assert cells(read(file.getvalue()))["year"] == [2020, 2022, 2024]


def test_a_users_sas_format_is_no_date(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    rows, path = pd.DataFrame({"day": [1.0, 2.0]}), tmp_path / "trial.xpt"
    pyreadstat.write_xport(rows, path, variable_format={"day": "DTHDAY."})
    assert read_table(path)["day"].tolist() == [1, 2]


def test_negative_times_in_an_old_workbook(monkeypatch):
    xlwt = pytest.importorskip("xlwt")
    sheet = (book := xlwt.Workbook()).add_sheet("S")
    book.dates_1904 = True
    sheet.write(0, 0, "overtime")
    for row, days in enumerate((0.125, -0.25), 1):
        sheet.write(row, 0, days, xlwt.easyxf(num_format_str="h:mm"))
    book.save(file := io.BytesIO())
    assert read(file.getvalue())["overtime"].tolist() == [0.125, -0.25]
    monkeypatch.setitem(sys.modules, "xlrd", None)
    with pytest.warns(LmkitWarning, match="lose their sign"):
        read(file.getvalue())


def test_long_durations_in_an_open_document():
    pytest.importorskip("odf")
    from odf import opendocument, table

    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="S")
    times = [{"valuetype": "time", "timevalue": t} for t in ("PT06H00M00S", "PT36H", "-PT12H")]
    for cell in [{"valuetype": "string", "stringvalue": "stay"}, *times]:
        sheet.addElement(row := table.TableRow())
        row.addElement(table.TableCell(**cell))
    book.spreadsheet.addElement(sheet)
    book.write(file := io.BytesIO())
    assert read(file.getvalue())["stay"].tolist() == [0.25, 1.5, -0.5]


@pytest.mark.filterwarnings("ignore::lmkit.LmkitWarning")
def test_a_stray_cell_costs_no_more_than_another():
    sheet = (book := pytest.importorskip("openpyxl").Workbook()).active
    for row in (["x", "y"], [1, 2], [2, 5], [4, 4]):
        sheet.append(row)
    sheet["XFD200000"] = 1
    book.save(file := io.BytesIO())
    assert lm("y ~ x", read(file.getvalue())).nobs == 3


@pytest.mark.parametrize("pattern", ["*", "**", "**/*"])
def test_a_star_reads_the_folders_that_it_matches(tmp_path, pattern):
    for name, y in ("a.csv", 1), ("sub/b.csv", 2), ("sub/deep/c.csv", 6):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(f"y\n{y}\n")
    fit = lm("y ~ 1", scan(str(tmp_path / pattern)))
    assert (fit.nobs, fit.coef.iloc[0]) == (3, pytest.approx(3))
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(DataError, match="Delta Lake"):
        scan(str(tmp_path / pattern))
