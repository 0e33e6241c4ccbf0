import csv
import io
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl import Workbook

import geosae
from common import SAMPLES, quiet, slow
from geosae import DataWarning, InputError, read_table
from geosae.cli.main import main

CLEAN = "fips,name,volume\n01001,Doña Ana,1234.5\n01003,Lee,\n01005,NA,-0.25\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "semicolons": SEMICOLONS.encode(),
    "separator line": f"sep=;\n{SEMICOLONS}".encode(),
    "grouped with points": SEMICOLONS.replace("1234", "1.234").encode(),
    "grouped with spaces": SEMICOLONS.replace("1234", "1\u00a0234").encode(),
    "grouped with commas": CLEAN.replace("1234.5", '"1,234.5"').encode(),
    "title": f"Volume by county, 2024,\n\n{CLEAN}".encode(),
    "empty rows": CLEAN.replace("\n", ",\n,,\n\n").encode(),
    "spaces and capitals": CLEAN.replace(",", " , ")
    .replace("fips", "FIPS")
    .replace("vol", "Vol")
    .encode(),
    "NA": CLEAN.replace("Lee,", "Lee,NA").encode(),
    "dash": CLEAN.replace("Lee,", "Lee,-").encode(),
}


def read(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, **{"text": "fips"} | options)


def assert_clean(table):
    assert list(table.columns) == ["fips", "name", "volume"]
    assert table["fips"].tolist() == ["01001", "01003", "01005"]
    assert table["name"].tolist() == ["Doña Ana", "Lee", "NA"]
    assert_array_equal(table["volume"], [1234.5, np.nan, -0.25])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(tmp_path, form):
    assert_clean(read(tmp_path, FORMS[form], columns=["name", "volume"]))
    assert_clean(read(tmp_path, FORMS[form], text=None).rename(columns=str.lower))


def test_a_workbook(tmp_path):
    table, path = read(tmp_path, CLEAN), tmp_path / "book.xlsx"
    table.to_excel(path, index=False, startrow=2, startcol=1)
    assert_clean(read_table(path, text="fips"))
    with pd.ExcelWriter(path, mode="a") as book:
        table.head(1).to_excel(book, sheet_name="Notes")
    with pytest.raises(InputError, match="Sheet1, Notes"):
        read_table(path)
    assert_clean(read_table(path, text="fips", sheet="Sheet1"))


def test_an_ambiguous_number_is_settled_by_an_option(tmp_path):
    text = "fips;volume\n1;1,234\n2;7\n"
    with pytest.raises(InputError, match=r"'1,234'.*two ways.*decimal="):
        read(tmp_path, text)
    assert read(tmp_path, text, decimal=",")["volume"].tolist() == [1.234, 7]
    assert read(tmp_path, text, decimal=".")["volume"].tolist() == [1234, 7]


def test_codes_keep_their_digits(tmp_path):
    table = read(tmp_path, "fips,volume,state,cn\n1,2,01,40404728010690001\n")
    assert table.iloc[0].tolist() == ["1", 2, "01", "40404728010690001"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fips,volume\n1,5\n2,6\n3,<1\n4,7\n", "not a number in line 4: '<1'"),
        ("fips;volume\n1;1,5\n2;2.5\n", "mixes points and commas"),
        ("fips,volume\n1,5\n2,6,5\n", "more cells .* line 3"),
        ("fips,volume,Volume ,volume\n1,2,3,4\n", "more than one column named 'volume'"),
        ('fips,volume,name\n1,5,"Lee\n2,6,Wake\n3,7,Dare\n', "quote that is not closed"),
        ("fips,volume\n", "no rows"),
        ("", "no rows"),
        ("1,5.5\n2,6\n", "no header: 1, 5.5"),
        ("id,volume\n1,5\n", "no column 'fips'"),
        ('fips,volume,share\n1,1.234,"0,5"\n', "two ways"),
        ("fips\tvolume\n1\t1.234\n2\t532\n", "two ways"),
        ("fips;volume;part\n1;1,234;2.1\n", "two ways"),
        (b"GIF89a" + bytes(range(100)) * 2, "neither a text table"),
        (b"PK\x03\x04 broken", "Excel workbook"),
        (b"fips,volume\n\x81,1\n", "encoding="),
    ],
)
def test_damaged_tables(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_another_code_page_is_told_of(tmp_path):
    content = "fips,name\n1,Тверь\n".encode("cp1251")
    with pytest.warns(DataWarning, match="garbled.*encoding="):
        read(tmp_path, content)
    assert read(tmp_path, content, encoding="cp1251")["name"][0] == "Тверь"


def test_short_rows_are_told_of(tmp_path):
    with pytest.warns(DataWarning, match="fewer cells .* line 3"):
        assert_array_equal(read(tmp_path, "fips,volume\n1,5\n2")["volume"], [5, np.nan])


def test_only_the_named_columns_need_be_sound(tmp_path):
    text = "FIPS;Volume;plot\n1;5,5;1\n2;6;2\n3;7;2a\n"
    with pytest.raises(InputError, match=r"line 4: '2a'.* name it in text="):
        read(tmp_path, text)
    assert read(tmp_path, text, columns="volume").to_dict("list") == {
        "fips": [*"123"],
        "volume": [5.5, 6, 7],
    }


def test_row_labels_and_years_as_headers(tmp_path):
    table = read(tmp_path, "Volume\n,fips,2019,2020\n1,01,5,6\n", text=None)
    assert table.iloc[0].to_dict() == {"column_1": 1, "fips": "01", "2019": 5, "2020": 6}


def test_a_formula_with_no_saved_result_is_not_a_gap(tmp_path):
    book, path = Workbook(), tmp_path / "book.xlsx"
    for row in ["fips", "volume", "day"], [1, 5, pd.Timestamp("2015-07-01")], [2, 6], [3, "=B2+B3"]:
        book.active.append(row)
    book.save(path)
    with pytest.raises(InputError, match=r"not a number in line 4: '=B2\+B3'"):
        read_table(path)
    assert read_table(path, columns="day")["day"][0] == "2015-07-01"


def saved(
    table,
    path,
    separator=",",
    decimal=".",
    group="",
    encoding="utf-8",
    title=False,
    gaps=False,
    pad="",
    case=str,
    na="",
    places=None,
):
    """Write a table as a person or a program might."""

    def cell(value):
        if isinstance(value, str) or pd.isna(value):
            return f"{pad}{value if isinstance(value, str) else na}{pad}"
        text = f"{value:,}" if places is None else f"{value:,.{places}f}"
        return pad + text.translate(str.maketrans({",": group, ".": decimal})) + pad

    rows = [[pad + case(name) for name in table.columns]]
    rows += [[cell(value) for value in row] for row in table.itertuples(index=False)]
    if gaps:
        rows = [line for row in rows for line in (row, [""] * len(row))]
    rows = [["Región Sur: volume by county"], [], *rows] if title else rows
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(rows)
    path.write_bytes(text.getvalue().encode(encoding))
    return path


WAYS = {
    "separator": [",", ";", "\t", "|"],
    "encoding": ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"],
    "title": [False, True],
    "gaps": [False, True],
    "pad": ["", " "],
    "case": [str, str.upper],
    "na": ["", "NA", "-", "#N/A"],
    "places": [0, 1, 3, 3, 4],
}


@slow
def test_any_table_is_read_right_or_refused(tmp_path):
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(600):
        ways = {name: options[rng.integers(len(options))] for name, options in WAYS.items()}
        ways["decimal"], ways["group"] = [(".", ""), (",", ""), (".", ","), (",", "."), (",", " ")][
            rng.integers(5)
        ]
        size, width = rng.integers(1, 6), rng.integers(1, 4)
        values = (rng.normal(size=(size, width)) * 10.0 ** rng.integers(0, 6, width)).round(
            ways["places"]
        )
        table = pd.DataFrame(
            np.where(rng.random(values.shape) < 0.1, np.nan, values), columns=[*"abc"[:width]]
        )
        table.insert(rng.integers(width + 1), "id", [f"0{at}" for at in range(size)])
        path, named = (
            saved(table, tmp_path / "t.csv", **ways),
            {"columns": [*table]} if rng.random() < 0.5 else {},
        )
        try:
            found = read_table(path, **named)
        except InputError as error:
            assert "decimal=" in str(error), ways  # noqa: PT017
            found = read_table(path, decimal=ways["decimal"], **named)
            outcomes.append("asked")
        # If nothing speaks against it, 1.234 is a decimal number.
        if (ways["group"], ways["places"]) == (".", 0) and ways["separator"] != ";":
            found = read_table(path, decimal=",", **named)
        assert found.rename(columns=str.lower)["id"].tolist() == table["id"].tolist(), ways
        assert_allclose(
            found.rename(columns=str.lower).drop(columns="id").astype(float),
            table.drop(columns="id"),
            err_msg=str(ways),
        )
    assert 10 < len(outcomes) < 150


SAVED = {
    "a byte-order mark": {"encoding": "utf-8-sig"},
    "UTF-16 with tabs": {"encoding": "utf-16", "separator": "\t"},
    "German": {"encoding": "cp1252", "separator": ";", "decimal": ",", "group": ".", "title": True},
    "French": {"separator": ";", "decimal": ",", "group": "\u202f", "na": "-"},
    "grouped": {"group": ",", "na": "NA"},
    "untidy": {"title": True, "gaps": True, "pad": " ", "case": str.upper},
    "Excel": None,
}


@pytest.fixture(scope="module")
def samples():
    """In dm³, so that the values have thousands."""
    plots = pd.DataFrame(gpd.read_file(SAMPLES / "plots.gpkg")[["fips", "volume"]])
    plots["volume"] = (plots["volume"] * 1000.25).round(2)
    counties = gpd.read_file(SAMPLES / "counties.gpkg").sae.direct(plots, "volume", on="fips")
    direct = pd.DataFrame(counties[["fips", "volume", "volume_var", "volume_n"]])
    return {"plots": plots, "table": direct}, counties.sae.fh("volume ~ 1")


@quiet
@pytest.mark.parametrize("role", ["plots", "table"])
@pytest.mark.parametrize("way", SAVED)
@slow
def test_saved_samples_give_the_clean_result_through_the_command(
    tmp_path, monkeypatch, samples, role, way
):
    (tables, expected), written = samples, []
    monkeypatch.setattr("geosae.cli.outputs.write_all", lambda areas, *_: written.append(areas))
    if SAVED[way] is None:
        tables[role].astype({"fips": int}).to_excel(
            path := tmp_path / "t.xlsx", index=False, startrow=2
        )
    else:
        path = saved(tables[role], tmp_path / "t.csv", **SAVED[way])
    given = [
        SAMPLES / "counties.gpkg",
        f"--{role}",
        path,
        "--on",
        "fips",
        "--out",
        tmp_path / "out",
    ]
    assert main(["estimate", *map(str, given), "--formula", "volume ~ 1"]) == 0
    for column in "volume", "volume_var", "fh_eblup", "fh_rmse":
        assert_allclose(written[0][column], expected[column], rtol=1e-9)


def test_a_join_keeps_the_areas_as_they_are():
    areas = pd.DataFrame({"fips": ["01001", "01003", "01005"], "mills": [1, 2, 3]}, index=[7, 7, 2])
    table = pd.DataFrame({"fips": [1005.0, 1001.0], "mills": [30, 10], "open": [True, False]})
    with warnings.catch_warnings(record=True, action="always") as caught:
        joined = areas.sae.join(table, "fips")
    assert ["no row" in str(caught[0].message), "displaces 'mills'" in str(caught[1].message)] == [
        True,
        True,
    ]
    assert joined.index.tolist() == [7, 7, 2]
    assert_array_equal(joined[["mills", "mills_areas"]], [[10, 1], [np.nan, 2], [30, 3]])
    with pytest.raises(InputError, match="'mills_areas' is taken"):
        geosae.join(joined, areas, "fips")
    with pytest.raises(InputError, match="repeat 'fips': 01005"):
        areas.sae.join(pd.DataFrame({"fips": ["1005", " 01005"]}), "fips")
