import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from geosae import InputError
from geosae.inputs.tables import read_table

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
    return read_table(path, wanted=["volume"], ids="fips", **options)


def assert_clean(table):
    assert list(table.columns) == ["fips", "name", "volume"]
    assert table["fips"].tolist() == ["01001", "01003", "01005"]
    assert table["name"].tolist() == ["Doña Ana", "Lee", "NA"]
    assert_array_equal(table["volume"], [1234.5, np.nan, -0.25])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(tmp_path, form):
    assert_clean(read(tmp_path, FORMS[form]))


def test_a_workbook(tmp_path):
    table, path = read(tmp_path, CLEAN), tmp_path / "book.xlsx"
    table.to_excel(path, index=False, startrow=2, startcol=1)
    assert_clean(read_table(path, wanted=["volume"], ids="fips"))
    with pd.ExcelWriter(path, mode="a") as book:
        table.head(1).to_excel(book, sheet_name="Notes")
    with pytest.raises(InputError, match="Sheet1, Notes"):
        read_table(path, wanted=["volume"])
    assert_clean(read_table(path, wanted=["volume"], ids="fips", sheet="Sheet1"))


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
        (b"PK\x03\x04 broken", "Excel workbook"),
        (b"fips,volume\n\x81,1\n", "encoding="),
    ],
)
def test_damaged_tables(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
