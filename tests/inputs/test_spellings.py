"""Tables that a careless reader would turn into wrong numbers without a word."""

import bz2
import csv
import gzip
import io
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl import Workbook

import geosae
from common import slow, squares
from geosae import DataWarning, InputError, read_table
from geosae.cli.main import main


def clean(seed=0, size=60):
    rng = np.random.default_rng(seed)
    x = rng.integers(20, 60, size)
    return pd.DataFrame(
        {
            "fips": [f"0{1001 + 2 * at}" for at in range(size)],
            "name": [f"Área {at}" for at in range(size)],
            "x": x,
            "y": (1000 + 20 * x + rng.normal(0, 60, size)).round(2),
            "y_var": rng.uniform(500, 1500, size).round(2),
        }
    )


def text_of(table, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def zipped(path, files):
    with zipfile.ZipFile(path := path.with_suffix(".zip"), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path


def written(path, content, suffix=".csv"):
    path = path.with_suffix(suffix)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def signed(pattern, **options):
    return lambda table, path: written(
        path, text_of(table.assign(x=table["x"].map(pattern.format)), **options)
    )


def from_r(separator, decimal=".", row_names=True):
    def write(table, path):
        def cell(value):
            return f'"{value}"' if isinstance(value, str) else str(value).replace(".", decimal)

        rows = table.set_axis([str(at + 1) for at in range(len(table))]).itertuples(row_names)
        lines = [separator.join(map(cell, row)) for row in [table.columns, *rows]]
        return written(path, "\n".join(lines) + "\n", ".txt")

    return write


def aligned(table, path):
    names = table["name"].map('"{}"'.format)
    return written(path, "Volume by county\n\n" + table.assign(name=names).to_string(), ".dat")


def census(table, path):
    table = table.assign(fips="0500000US" + table["fips"]).rename(columns={"fips": "GEO_ID"})
    labels = ["Geography", "Geographic Area Name", *(f"Estimate!!{n}" for n in table.columns[2:])]
    table = pd.concat([pd.DataFrame([labels], columns=table.columns), table])
    data = text_of(table, quoting=csv.QUOTE_ALL).replace("\n", ",\n").encode("utf-8-sig")
    others = {"ACS-Column-Metadata.csv": "Column Name,Label\n", "ACS-Table-Notes.txt": "Notes"}
    return zipped(path, {"ACS-Data.csv": data} | others)


def workbook(table):
    table.to_excel(content := io.BytesIO(), index=False)
    return content.getvalue()


SPELLINGS = {
    "per cents": signed("{}%"),
    "spaced per cents": signed("{},0\u00a0%", sep=";", decimal=","),
    "dollars": signed("${}.00"),
    "euros": signed("{} €"),
    "a zip": lambda t, path: zipped(path, {"in/t.csv": text_of(t), "README.txt": "About"}),
    "a German zip": lambda t, path: zipped(
        path, {"t.csv": text_of(t, sep=";", decimal=",").encode("cp1252")}
    ),
    "a zipped workbook": lambda t, path: zipped(path, {"t.xlsx": workbook(t)}),
    "gzip": lambda t, path: written(path, gzip.compress(text_of(t).encode()), ".csv.gz"),
    "bzip2": lambda t, path: written(path, bz2.compress(text_of(t).encode()), ".tsv.bz2"),
    "another suffix": lambda t, path: written(path, text_of(t, sep="|"), ".out"),
    "R": from_r(" "),
    "R with decimal commas": from_r(" ", ","),
    "R without row names": from_r(" ", row_names=False),
    "R with tabs": from_r("\t"),
    "R with commas": from_r(","),
    "aligned": aligned,
    "ids as formulas": lambda t, path: written(
        path, text_of(t.assign(fips='="' + t["fips"] + '"'))
    ),
    "Census": census,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("named", [False, True])
def test_a_random_table_gives_the_same_numbers_in_any_spelling(tmp_path, spelling, named):
    for seed in range(5):
        table = clean(seed, size=3 + 15 * seed)
        path = SPELLINGS[spelling](table, tmp_path / "t")
        on = "GEO_ID" if spelling == "Census" else "fips"
        found = read_table(path, **{"columns": [*table][1:], "text": on} if named else {})
        joined = table[["fips"]].sae.join(found.sample(frac=1, random_state=seed), ("fips", on))
        assert joined["name"].tolist() == table["name"].tolist()
        assert_array_equal(joined[["x", "y", "y_var"]], table[["x", "y", "y_var"]])
        assert all(kind.kind in "if" for kind in joined[["x", "y", "y_var"]].dtypes)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The command on areas.gpkg. Gives its areas, if any, and what it said."""
    monkeypatch.chdir(tmp_path)
    squares(6, 10).assign(GEOID=clean()["fips"]).to_file("areas.gpkg")

    def estimate(*options, areas="areas.gpkg", formula="y ~ x"):
        results = [None]
        monkeypatch.setattr("geosae.cli.outputs.write_all", lambda a, *_: results.append(a))
        main(["estimate", areas, "--formula", formula, "--out", "out", *map(str, options)])
        return results[-1], capsys.readouterr().err

    return estimate


def assert_as_clean(result):
    assert_allclose(result["fh_eblup"], clean().sae.fh("y ~ x")["fh_eblup"])


@slow
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_command_reads_every_spelling(run, tmp_path, spelling):
    path = SPELLINGS[spelling](clean(), tmp_path / "t")
    on = "GEOID=GEO_ID" if spelling == "Census" else "GEOID=fips"
    assert_as_clean(run("--table", path, "--on", on)[0])


def test_options_reach_a_table_in_a_zip(run, tmp_path):
    table = clean().assign(name="Тверь")
    files = {"a.csv": "fips,y\n1,2\n", "b.csv": text_of(table, sep=";").encode("cp1251")}
    given = "--table", zipped(tmp_path / "t", files), "--on", "GEOID=fips"
    assert "holds a.csv, b.csv. Choose one with --table-layer" in run(*given)[1]
    result, _ = run(*given, "--table-layer", "b.csv", "--encoding", "cp1251", "--decimal", ".")
    assert_as_clean(result)
    assert set(result["name"]) == {"Тверь"}


def test_shapes_in_a_text_table(run):
    areas = squares(6, 10).join(clean())
    areas.to_wkt().rename(columns={"geometry": "WKT"}).to_csv("areas.csv", index=False)
    result, _ = run(areas="areas.csv")
    assert_as_clean(result)
    assert result["fips"].tolist() == areas["fips"].tolist()
    plots = pd.DataFrame({"WKT": areas.centroid.to_wkt(), "y": areas["y"]})
    pd.concat([plots, plots.assign(y=plots["y"] + 2)]).to_csv("plots.csv", index=False)
    result, _ = run("--plots", "plots.csv", "--plots-crs", "EPSG:5070", formula="y ~ 1")
    assert_allclose(result["y"], areas["y"] + 1)


@pytest.mark.parametrize("suffix", [".zip", ".csv.gz", ".csv.xz"])
def test_a_damaged_archive(tmp_path, suffix):
    content = gzip.compress(text_of(clean()).encode())[:200]
    with pytest.raises(InputError, match=r"cannot be (unpacked|read)"):
        read_table(written(tmp_path / "t", content, suffix))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id name y\n1 Lee 5\n2 New York 6\n3 Dare 7\n", "not the usual 3 cells in line 3"),
        ("id y x\n1 5 2\n2   3\n3 7 4\n", "not the usual 3 cells in line 3"),
        ("id,y\n1,5,5\n2,6,5\n", "no header: 1, 5, 5"),
        ("id\ty\nA\t5\t7\nB\t6\t8\n", "no header: A, 5, 7"),
        ("id,y\n1,51%\n2,0.34\n3,0.2\n", "not a number in line 2: '51%'"),
        ("id,y\nA,<1\nB,3\nC,4\n", "not a number in line 2: '<1'"),
        ("id,y,z\nA,missing,lost\nB,3,4\nC,4,5\n", "not a number in line 2: 'missing'"),
        ("id,y\nA,trace\nB,3\nC,4\n", "not a number in line 2: 'trace'"),
    ],
)
def test_what_could_shift_or_lose_a_value_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_table(written(tmp_path / "t", text))


@pytest.mark.parametrize(
    "text",
    [
        "Plots by county\nname, y, x\nNew York, 5, 6\n",
        "Y in 2024\nname;y\nNew York;5\n",
        "Plots by county\nname, y, 2020\nNew York, 5, 6\nLee, 7, 8\nDare, 9, 1\n",
    ],
)
def test_spaces_in_names_and_titles_part_no_cells(tmp_path, text):
    for options in {}, {"columns": ["name", "y"]}:
        assert read_table(written(tmp_path / "t", text), **options)["name"][0] == "New York"


@pytest.mark.parametrize("separator", " \t,")
def test_a_table_from_r_can_start_with_a_gap(tmp_path, separator):
    text = '"id" "y"\n"1" "A" NA\n"2" "B" 2.5\n'.replace(" ", separator)
    assert_array_equal(read_table(written(tmp_path / "t", text))["y"], [np.nan, 2.5])


def test_a_line_of_units_is_told_of(tmp_path):
    with pytest.warns(DataWarning, match="Line 2 .* header: m3/ha"):
        table = read_table(written(tmp_path / "t", "id,y\n,m3/ha\nA,5\nB,6\n"))
    assert table["y"].tolist() == [5, 6]
    assert read_table(written(tmp_path / "t", "id|y\n--|---\nA|5\n"))["y"].tolist() == [5]


def test_the_marks_of_a_census_download(tmp_path):
    text = "GEO_ID,E,M\nGeography,Estimate,Margin\n0500000US1,7,*****\n0500000US2,-,**\n"
    table = read_table(written(tmp_path / "t", text + "0500000US3,N,(X)\n0500000US4,8,2\n"))
    assert_array_equal(table[["E", "M"]].T, [[7, np.nan, np.nan, 8], [0, np.nan, np.nan, 2]])


def test_merged_cells_are_read_as_a_person_reads_them(tmp_path):
    book, path = Workbook(), tmp_path / "book.xlsx"
    rows = [["Plots"], ["id", "Volume"], [None, "y", "z"], ["A", 1, 2], [None, 3, 4], ["B", 5, 6]]
    for row in [*rows, [None, 7, None], [None, 9, 8]]:
        book.active.append(row)
    for block in "A1:C1", "A2:A3", "B2:C2", "A4:A5", "A6:A8":
        book.active.merge_cells(block)
    book.save(path)
    for options in {}, {"text": "id"}:
        plots = read_table(path, **options)
        assert plots["id"].tolist() == [*"AABBB"]
        assert_array_equal(plots["z"], [2, 4, 6, np.nan, 8])
    areas = pd.DataFrame({"id": ["A", "B"]})
    assert areas.sae.direct(plots, "y", on="id")["y"].tolist() == [2, 7]
    with pytest.raises(InputError, match=r"'id' is empty in 3 of 5 plots.* Fill it down"):
        areas.sae.direct(pd.read_excel(path, header=2, names=["id", "y", "z"]), "y", on="id")


@pytest.mark.parametrize("pattern", ["{}%", "$ {}", "{}"])
def test_text_with_one_sign_on_it_gives_one_slope(pattern):
    table = clean(size=30)
    text = table.assign(x=table["x"].map(pattern.format))
    assert_allclose(geosae.fit_fh(text, "y ~ x").params, geosae.fit_fh(table, "y ~ x").params)


@pytest.mark.parametrize("pattern", ["{}", "{} m", "{}m3/ha", "~{}", "{}*", "{}.5 t", "({})"])
@pytest.mark.parametrize("size", [30, 200])
def test_text_that_is_mostly_numbers_is_no_category_unasked(pattern, size):
    table = clean(size=size)
    table["x"] = table["x"].map(pattern.format).mask(table.index == 3, "about 40")
    with pytest.raises(InputError, match=r"'x' (is not a number|holds numbers as text).* '"):
        geosae.fit_fh(table, "y ~ x")


def test_codes_and_words_are_categories():
    table = clean()
    kinds = table.index % 3
    for labels in (
        ["01", "02", "10"],
        ["37", "47", "51"],
        ["Zone 1", "Zone 2", "Zone 3"],
        ["<5%", "5-10%", ">10%"],
        ["231A", "231B", "232C"],
        pd.Categorical(["1", "2", "3"]),
    ):
        table["g"] = pd.Series(labels).take(kinds).array
        assert len(geosae.fit_fh(table, "y ~ x + g").params) == 4
    with pytest.warns(DataWarning, match="'10', '20', '30'"):
        geosae.fit_fh(table.assign(g=(10 + 10 * kinds).astype(str)), "y ~ x + g")
    table["g"] = kinds.astype(str)
    with pytest.warns(DataWarning, match=r"'0', '1', '2'.* I\(g\).* C\(g\)"):
        assert len(geosae.fit_fh(table, "y ~ x + g").params) == 4
    assert len(geosae.fit_fh(table, "y ~ x + I(g)").params) == 3
    assert len(geosae.fit_fh(table, "y ~ x + C(g)").params) == 4


def plots_of(seed=0):
    values = np.random.default_rng(seed).uniform(50, 250, 180).round(1)
    return pd.DataFrame({"fips": np.repeat(clean()["fips"].to_numpy(), 3), "y": values})


@pytest.mark.parametrize(
    "code", [-9999, -999, -99999, -9999.9, np.float32(-999.9), -32768, -666666666, -3.4028235e38]
)
def test_a_code_for_missing_is_quoted(code):
    quoted = rf"is {code:.10g} in 1 of .*row 7\).* na_values=".replace("+", r"\+")
    plots = plots_of()
    plots.loc[7, "y"] = code
    with pytest.raises(InputError, match=quoted):
        clean()[["fips"]].sae.direct(plots, "y", on="fips")
    for column in "y", "x", "y_var":
        areas = clean().astype({"x": float})
        areas.loc[7, column] = code
        with pytest.raises(InputError, match=quoted):
            geosae.fit_fh(areas, "y ~ x")


def test_a_code_that_takes_no_part_stops_nothing():
    plots = plots_of()
    plots.loc[7] = ["elsewhere", -9999]
    with pytest.warns(DataWarning, match="match no area"):
        assert clean()[["fips"]].sae.direct(plots, "y", on="fips")["y"].min() > 50


def test_codes_for_several_reasons_do_not_hide_each_other():
    plots = plots_of()
    plots.loc[:2, "y"] = [-9999, -9998, -9997]
    with pytest.raises(InputError, match="is -9999, -9998, -9997 in 3 of"):
        clean()[["fips"]].sae.direct(plots, "y", on="fips")


@pytest.mark.parametrize("code", [-99, -888, 999, 9999, 999999, 1e20])
def test_a_code_that_could_be_a_measurement_draws_a_warning(code):
    plots = plots_of()
    plots.loc[7, "y"] = code
    with pytest.warns(DataWarning, match="looks like a code .* If it is one"):
        clean()[["fips"]].sae.direct(plots, "y", on="fips")


def test_a_code_that_recurs_within_the_range_of_decimals():
    plots = plots_of().assign(y=np.random.default_rng(0).normal(0, 2000, 180))
    plots.loc[[7, 90], "y"] = -999
    with pytest.warns(DataWarning, match="is -999 in 2 of 180 plots"):
        clean()[["fips"]].sae.direct(plots, "y", on="fips")


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        ([-5, -9999], "is -9999 in 1 of"),
        ([9999, 8888], r"is 8888, 9999 in 2 of .* na_values=\[8888, 9999\]"),
        ([-6999], "is -6999 in"),
        ([-1e6, -1e6], "is -1000000 in 2 of"),
    ],
)
def test_other_values_hide_no_code(odd, message):
    plots = plots_of()
    plots["y"] *= 60 if odd[0] < 0 else 1
    plots.loc[: len(odd) - 1, "y"] = odd
    with pytest.raises((InputError, DataWarning), match=message):
        clean()[["fips"]].sae.direct(plots, "y", on="fips")


def test_sizes_counts_and_weights_are_checked_for_codes():
    areas = clean().assign(n=np.where(np.arange(60) == 7, 99999, 2 + np.arange(60) % 9))
    plots = plots_of().assign(n=np.repeat(areas["n"].to_numpy(), 3))
    for call in (
        lambda: geosae.fit_fh(areas, "y ~ x", n="n"),
        lambda: geosae.fit_fh(areas, "y ~ x", size="n"),
        lambda: areas[["fips"]].sae.direct(plots, "y", on="fips", weight="n"),
    ):
        with pytest.raises(DataWarning, match="'n' is 99999"):
            call()


@pytest.mark.parametrize(
    ("odd", "message"), [("-9999", "is -9999 in 1 of"), ("<1%", "1 of .*'<1%'")]
)
def test_the_odd_cell_among_per_cents_is_the_one_that_is_quoted(odd, message):
    table = clean()
    table["x"] = table["x"].map("{}%".format).mask(table.index == 3, odd)
    with pytest.raises(InputError, match=message):
        geosae.fit_fh(table, "y ~ x")


@pytest.mark.parametrize("pattern", ["CAD {}", "pH {}.5", "Rp{}.000"])
def test_many_numbers_after_one_word_are_told_of(pattern):
    table = clean(size=200)
    with pytest.raises(DataWarning, match="holds numbers as text"):
        geosae.fit_fh(table.assign(x=table["x"].map(pattern.format)), "y ~ x")
    zones = table.assign(x=(table.index % 20 + 1).map("Zone {}".format))
    assert len(geosae.fit_fh(zones, "y ~ x").params) == 20


def test_a_note_beside_the_table_does_not_move_the_header(tmp_path):
    for first in "South", "5":
        text = f"Counties\ncounty,region,\nAutauga,{first},check this\nLee,{first},\n"
        assert read_table(written(tmp_path / "t", text))["county"].tolist() == ["Autauga", "Lee"]


def test_measurements_with_more_or_fewer_zeros_are_numbers(tmp_path):
    assert (
        read_table(written(tmp_path / "t", "id,y\n1,12.5\n2,12.50\n3,8.25\n"))["y"].sum() == 33.25
    )


def test_ids_in_a_workbook_are_as_their_cells_show_them(tmp_path):
    book, path = Workbook(), tmp_path / "book.xlsx"
    for row in ["id", "y"], [7.1, 0.5], [7.1, 0.5], [7.25, 0.125]:
        book.active.append(row)
    for cell, form in ("A2", "0.0"), ("A3", "0.00"), ("A4", "0.0"), ("B3", "0.00"), ("B4", "0.0"):
        book.active[cell].number_format = form
    book.save(path)
    found = read_table(path, text="id").to_dict("list")
    assert found == {"id": ["7.1", "7.10", "7.25"], "y": [0.5, 0.5, 0.125]}


def test_one_encoding_serves_files_of_which_some_are_in_utf8(tmp_path):
    for encoding in "utf-8", "utf-8-sig", "utf-16", "cp1251":
        path = written(tmp_path / "t", "id,y\nТверь,1\nМосква,2\n".encode(encoding))
        assert read_table(path, encoding="cp1251")["id"].tolist() == ["Тверь", "Москва"]
    squares(1, 1).assign(name="Doña").to_file(path := tmp_path / "a.shp")
    for wrong in "", "1252", "ISO-8859-1":
        path.with_suffix(".cpg").write_text(wrong)
        assert read_table(path)["name"][0] == "Doña"


def test_measurements_pass_for_no_code():
    rng, areas = np.random.default_rng(0), clean()[["fips"]]
    for values, odd in [
        (rng.uniform(0, 3000, 180), -86),
        (rng.uniform(0, 50, 180), -999.4),
        (rng.uniform(0, 50, 180), -1234),
        (rng.uniform(0, 9, 180).round(1) * 1000, -3000),
        (rng.normal(0, 800, 180).round(), -999),
        (rng.lognormal(4, 1, 180).round(), 999),
        (rng.uniform(0, 60, 180).round(), 99),
        (rng.uniform(-103, -94, 180), -99),
        (rng.uniform(0, 30, 180).round(), -9),
        (rng.lognormal(0, 1, 180) * 1e22, 1e22),
    ]:
        values[7] = odd
        found = areas.sae.direct(plots_of().assign(y=values), "y", on="fips")
        assert_allclose(found["y"], values.reshape(-1, 3).mean(axis=1))


def test_codes_are_named_as_a_file_is_read(tmp_path):
    text = "id;y;x\n-9999;5,5;n.d.\n2;-9999,0;3\n3;-9999;4\n4;7;5\n"
    table = read_table(written(tmp_path / "t", text), text="id", na_values=[-9999, "n.d."])
    assert table["id"][0] == "-9999"
    assert_array_equal(table[["y", "x"]].T, [[5.5, np.nan, np.nan, 7], [np.nan, 3, 4, 5]])
    squares(1, 2).assign(y=np.float32([-9999.9, 2])).to_file(path := tmp_path / "t.gpkg")
    layer = read_table(path, columns="y", na_values=-9999.9)
    assert_array_equal(layer["y"], [np.nan, 2])
    assert layer.crs == 5070
    with pytest.raises(InputError, match="na_values= takes numbers or text"):
        read_table(path, na_values={"y": -9999})


@pytest.mark.parametrize("code", ["-9999", "-1e+20"])
def test_the_command_names_a_code_and_takes_it(run, code):
    plots = plots_of()
    plots.assign(y=plots["y"].mask(plots.index == 7, float(code))).to_csv("p.csv", index=False)
    given = "--plots", "p.csv", "--on", "GEOID=fips", "--missing", "skip"
    message = run(*given, formula="y ~ 1")[1]
    assert f"'y' is {code} in 1 of 180 plots (line 9)" in message
    advice = message.rstrip(".\n").rpartition(" with ")[2].split()
    result, _ = run(*given, *advice, formula="y ~ 1")
    assert_allclose(result["y"], plots.drop(7).groupby("fips")["y"].mean())


def test_the_command_takes_the_advice_on_several_codes(run):
    plots = plots_of()
    plots.loc[[7, 9], "y"] = -9999, -999
    plots.to_csv("p.csv", index=False)
    given = "--plots", "p.csv", "--on", "GEOID=fips", "--missing", "skip"
    advice = run(*given, formula="y ~ 1")[1].split()[-1].rstrip(".")
    assert advice == "--na-values=-9999,-999"
    assert run(*given, advice, formula="y ~ 1")[0]["y"].min() > 50


def test_ids_with_a_thousands_separator():
    table = pd.DataFrame({"id": ["37,001"], "y": [5]})
    assert pd.DataFrame({"id": [37001]}).sae.join(table, "id")["y"].tolist() == [5]


def test_ids_that_differ_by_a_last_zero_are_kept_apart(tmp_path):
    plots = read_table(written(tmp_path / "t", "id,y\n7.1,1\n7.1,3\n7.10,50\n7.2,5\n7.2,7\n"))
    areas = pd.DataFrame({"id": ["7.1", "7.2"]})
    with pytest.warns(DataWarning, match=r"1 of 5 plots match no area .* 7\.10\. .* 7\.1, "):
        assert areas.sae.direct(plots, "y", on="id")["y"].tolist() == [2, 6]
    both = pd.DataFrame({"id": ["7.10", "7.1", "7.2"]})
    assert both.sae.direct(plots, "y", on="id")["y"].tolist() == [50, 2, 6]
    with pytest.raises(InputError, match=r"'7\.1', '7\.10', .* could be either"):
        areas.astype(float).sae.direct(plots, "y", on="id")
    with pytest.warns(DataWarning, match=r"'7\.10' is taken for '7\.1'"):
        assert areas.sae.direct(plots[2:], "y", on="id")["y"].tolist() == [50, 6]
    assert both[::2].sae.direct(plots[2:].astype(float), "y", on="id")["y"].tolist() == [50, 6]


def test_census_ids_of_another_kind_of_area_do_not_match():
    zip_codes = pd.DataFrame({"id": ["860Z200US01001"], "y": [1]})
    with pytest.raises(InputError, match="match no area"):
        pd.DataFrame({"id": ["0500000US01001"]}).sae.join(zip_codes, "id")


def test_regions_in_a_download_of_states_are_not_states():
    ids = ["0200000US1", "0400000US02", "0400000US04"]
    states, table = pd.DataFrame({"id": ["01", "02", "04"]}), pd.DataFrame({"id": ids, "y": 1})
    with warnings.catch_warnings(action="ignore"):
        assert_array_equal(states.sae.join(table, "id")["y"], [np.nan, 1, 1])


def test_an_id_under_two_names():
    areas, plots = clean()[["fips", "x"]], plots_of().assign(x=np.arange(180) % 7)
    renamed, on = areas.rename(columns={"fips": "GEOID"}), ("GEOID", "fips")
    weights = pd.DataFrame({"fips": areas["fips"], "s": 1, "weight": 1})
    strata = {"strata": "s", "stratum_weights": weights}
    with warnings.catch_warnings(action="ignore"):
        for estimate, column in [
            (lambda a, on: a.sae.direct(plots.assign(s=1), "y", on=on, **strata), "y_var"),
            (lambda a, on: a[5:].sae.synthetic(plots, "y ~ x", on=on), "synthetic"),
            (lambda a, on: a.sae.bhf(plots, "y ~ x", on=on), "bhf_eblup"),
        ]:
            assert_allclose(estimate(renamed, on)[column], estimate(areas, "fips")[column])
    with pytest.raises(InputError, match="as a tuple"):
        renamed.sae.direct(plots, "y", on=["GEOID", "fips"])


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(
    ("stem", "encoding", "option"),
    [("Área", "utf-8", None), ("Área", "utf-8", "utf-8"), ("Тверь", "cp1251", "cp1251")],
)
def test_a_shapefile_that_does_not_state_its_encoding(
    run, tmp_path, stem, encoding, option, packed
):
    table = clean().assign(name=[f"{stem} {at}" for at in range(60)])
    squares(6, 10).assign(name=table["name"]).to_file("a.shp", encoding=encoding)
    (tmp_path / "a.cpg").unlink()
    files = {file.name: file.read_bytes() for file in tmp_path.glob("a.*")}
    areas = str(zipped(tmp_path / "a", files)) if packed else "a.shp"
    table.to_csv("t.csv", encoding=encoding)
    given = "--table", "t.csv", "--on", "name", *["--encoding", option] * bool(option)
    result, _ = run(*given, areas=areas)
    assert result["name"].tolist() == table["name"].tolist()
    assert_as_clean(result)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_tables_encoding_does_not_spoil_a_western_shapefile(tmp_path, encoding):
    squares(1, 1).assign(name="Área").to_file(path := tmp_path / "a.shp", encoding="ISO-8859-1")
    path.with_suffix(".cpg").unlink()
    assert read_table(path, encoding=encoding)["name"][0] == "Área"


def test_garbled_ids_are_told_of():
    areas = pd.DataFrame({"id": ["Área".encode().decode("latin-1")]})
    with pytest.raises(InputError, match=r'garbled.* encoding="utf-8"'):
        areas.sae.join(pd.DataFrame({"id": ["Área"]}), "id")
