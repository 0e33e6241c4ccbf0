"""Every format gives back the numbers and the text that went in, or says why it cannot."""

import csv
import dataclasses
import json
import sqlite3
import subprocess
import sys
from contextlib import closing, nullcontext
from pathlib import Path
from xml.etree import ElementTree

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet
import pyogrio
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose

import geosae
from common import INDEXES, model_areas, quiet, skewed_plots, slow, squares, write_raster
from geosae import DataWarning, InputError
from geosae.exporting.shapefile import short_names
from geosae.files.staging import staged
from geosae.plotting.scales import NO_VALUE_COLOUR, scale_for

SUFFIXES = [".gpkg", ".parquet", ".geojson", ".shp", ".xlsx", ".csv"]
every_format = pytest.mark.parametrize("suffix", SUFFIXES)
SYSTEM_PYTHON = "/usr/bin/python3"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def fits():
    return [geosae.fit_fh(model_areas(), "y ~ x"), geosae.fit_sfh(model_areas(), "y ~ x")]


@pytest.fixture
def areas(fits):
    return model_areas().sae.attach(fits[0]).sae.attach(fits[1])


def read(path, **options):
    suffix = Path(path).suffix
    if suffix in (".csv", ".xlsx"):
        return (pd.read_csv if suffix == ".csv" else pd.read_excel)(path, **options)
    return gpd.read_parquet(path) if suffix == ".parquet" else gpd.read_file(path, layer=0)


def query(sql, path="a.gpkg"):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(sql).fetchall()


def styles(layer="estimates"):
    rows = query("SELECT f_table_name, styleName, styleQML FROM layer_styles ORDER BY id")
    return {name: qml for table, name, qml in rows if table == layer}


def default_styles():
    return query("SELECT f_table_name, styleName FROM layer_styles WHERE useAsDefault ORDER BY 1")


def descriptions():
    sql = "SELECT column_name, description FROM gpkg_data_columns WHERE table_name = 'estimates'"
    return dict(query(sql))


def parameters():
    return gpd.read_file("a.gpkg", layer="estimates_parameters")


def files():
    return {str(path): path.is_file() and path.read_bytes() for path in Path().rglob("*")}


# All formats


@every_format
def test_rows_numbers_and_outlines_come_back(areas, fits, suffix):
    areas = areas.sample(frac=1, random_state=0)
    before = areas.copy()
    areas.sae.export(f"new/folder/a{suffix}", fits=fits)
    pd.testing.assert_frame_equal(areas, before)
    result = read(f"new/folder/a{suffix}")
    assert list(result.columns.drop("geometry", errors="ignore")) == list(
        areas.columns.drop("geometry")
    )
    numbers = areas.select_dtypes("number")
    assert_allclose(result[numbers.columns], numbers, rtol=1e-13)
    assert result["sfh_flag"].fillna("").tolist() == areas["sfh_flag"].tolist()
    if suffix not in (".csv", ".xlsx"):
        assert result.crs.to_epsg() == (4326 if suffix == ".geojson" else 5070)
        gaps = shapely.hausdorff_distance(result.to_crs(5070).geometry.array, areas.geometry.array)
        assert gaps.max() < 0.02


@every_format
def test_the_labels_of_an_index_are_kept(suffix):
    areas = squares(2, 2).assign(id=list("dcba"), part=[7, 5, 3, 1])
    for frame, columns in [
        (areas.set_index("id"), ["id", "part"]),
        (areas.set_index("id", drop=False), ["id", "part"]),
        (areas.set_index(["id", "part"]), ["id", "part"]),
        (areas.set_axis(INDEXES["gapped"](4)), ["id", "part"]),
        (areas.set_axis(INDEXES["text"](4)), ["index", "id", "part"]),
        (areas.rename_axis("id"), ["id_index", "id", "part"]),
    ]:
        frame.sae.export(f"a{suffix}")
        result = read(f"a{suffix}")
        assert list(result.columns.drop("geometry", errors="ignore")) == columns
        assert result[["id", "part"]].values.tolist() == areas[["id", "part"]].values.tolist()


@every_format
def test_any_kind_of_column(suffix):
    numbers = {
        "nullable": pd.array([1, None, 3], "Int32"),
        "arrow": pd.array([1, None, 3], pd.ArrowDtype(pyarrow.int64())),
        "floats": pd.array([1, None, 3], "Float32"),
        "half": np.array([1, np.nan, 3], np.float16),
        "category": pd.Categorical([1, None, 3]),
        "objects": pd.Series([1, None, 3.0], dtype=object),
        2020: [1, np.nan, 3],
    }
    areas = squares(1, 3).assign(
        mixed=["a", 2, None],
        unsigned=np.array([1, 2, 3], np.uint64),
        truth=pd.array([True, None, False]),
        day=pd.to_datetime(["2020-03-01 12:30", None, "2021-01-01 00:00"], utc=True),
        classes=pd.cut([1, 2, 3], [0, 2, 4]),
        nothing=None,
        centre=lambda frame: frame.centroid,
    )
    for name, values in numbers.items():
        areas[name] = values
    areas.sae.export(f"a{suffix}")
    result = read(f"a{suffix}")
    for name in numbers:
        assert_allclose(result[str(name)].astype("Float64").astype(float), [1, np.nan, 3])
    assert result["mixed"].fillna("").tolist() == ["a", "2", ""]
    assert result["unsigned"].tolist() == [1, 2, 3]
    assert result["truth"].isna().tolist() == [False, True, False]
    assert pd.Timestamp(result["day"][0]) == areas["day"][0]
    assert str(result["classes"][2]) == "(2, 4]"
    assert str(result["centre"][0]) == str(areas["centre"][0])


@every_format
@pytest.mark.parametrize("dtype", ["Int64", "category", pd.ArrowDtype(pyarrow.int64())])
def test_long_ids_keep_their_digits(suffix, dtype):
    long = 2**62 + 1
    ids = pd.Series([long, None], dtype="Int64").astype(dtype)
    squares(1, 2).assign(cn=ids).sae.export(f"a{suffix}")
    if suffix == ".gpkg":
        assert query("SELECT cn FROM estimates") == [(long,), (None,)]
    elif suffix == ".parquet":
        assert pyarrow.parquet.read_table("a.parquet")["cn"].to_pylist() == [long, None]
    else:
        assert read(f"a{suffix}", dtype=str)["cn"][0] == str(long)


@pytest.mark.parametrize("suffix", [".geojson", ".shp", ".xlsx"])
def test_infinity_is_not_lost_in_silence(suffix):
    with pytest.warns(DataWarning, match=r"'v' is infinite in 1 of 2 areas \(row 1\)"):
        squares(1, 2).assign(k=1.5, v=[1, np.inf]).sae.export(f"a{suffix}")
    assert_allclose(read(f"a{suffix}")["v"], [1, np.nan])


@every_format
def test_areas_without_an_outline_keep_their_rows(suffix):
    areas = squares(1, 3).assign(v=[1, 2, 3])
    areas.loc[1, "geometry"], areas.loc[2, "geometry"] = None, shapely.Polygon()
    areas.sae.export(f"a{suffix}")
    assert read(f"a{suffix}")["v"].tolist() == [1, 2, 3]


@every_format
def test_a_plain_table(areas, suffix):
    table = pd.DataFrame(areas.drop(columns="geometry"))
    if suffix in (".shp", ".geojson"):
        with pytest.raises(InputError, match="no geometry"):
            table.sae.export(f"a{suffix}")
    else:
        table.sae.export(f"a{suffix}")
        result = (pd.read_parquet if suffix == ".parquet" else read)(f"a{suffix}")
        assert_allclose(result["sfh_eblup"], areas["sfh_eblup"])


@pytest.mark.parametrize(
    ("change", "path", "options", "message"),
    [
        (None, "a.kml", {}, r"must end in one of: \.gpkg"),
        (None, 3, {}, "must name a file"),
        (None, "folder.csv", {}, "is a folder"),
        (None, "junk.gpkg/a.csv", {}, "is a file"),
        (None, "junk.gpkg", {}, "cannot be written: file is not a database"),
        (None, "other.gpkg", {}, "is no GeoPackage"),
        (None, "open.gpkg", {}, "open in another program"),
        (None, "a.gpkg", {"layer": ""}, "must be text"),
        (None, "a.gpkg", {"layer": "layer_styles"}, "keeps for itself"),
        (None, "a.xlsx", {"layer": "a/b"}, "cannot name a sheet"),
        (None, "a.xlsx", {"layer": "a" * 30 + "🌲"}, "allows 31 characters"),
        (None, "a.xlsx", {"layer": "History"}, "Excel keeps for itself"),
        (None, "a.xlsx", {"layer": "hISTORY"}, "Excel keeps for itself"),
        (lambda a: a.assign(t="🌲" * 20_000), "a.xlsx", {}, "'t' is longer .* 32,767"),
        (lambda a: a.assign(**{"t" * 40_000: 1}), "a.xlsx", {}, "name of the column .* 32,767"),
        (None, "a.gpkg", {"fits": "sfh"}, "not str"),
        (lambda a: a.iloc[:0], "new/a.csv", {}, "no rows"),
        (lambda a: a.rename(columns={"x": "y"}), "a.csv", {}, "several columns named 'y'"),
        (lambda a: a.set_crs(None, allow_override=True), "a.geojson", {}, "no CRS"),
        (lambda a: a.set_crs(4326, allow_override=True), "a.geojson", {}, "off the globe"),
        (lambda a: a.assign(t="é" * 128), "a.shp", {}, "'t' is longer .* 64 of 64 areas"),
        (lambda a: a.assign(t="a" * 40_000), "a.xlsx", {}, "'t' is longer .* 64 of 64 areas"),
        (lambda a: a.assign(v=1e25), "a.shp", {}, "'v' is too large or too small"),
        (lambda a: a.assign(v=1e-14), "a.shp", {}, "'v' is too large or too small"),
        (lambda a: a.reindex(columns=[*a, *range(255)]), "a.shp", {}, "holds 255 columns"),
    ],
)
def test_bad_input_changes_no_file(areas, change, path, options, message):
    Path("junk.gpkg").write_text("junk")
    Path("open.gpkg-wal").touch()
    Path("folder.csv").mkdir()
    query("CREATE TABLE mine (x)", "other.gpkg")
    before = files()
    with pytest.raises(InputError, match=message):
        geosae.export(change(areas) if change else areas, path, **options)
    assert files() == before


@pytest.mark.parametrize(("shapes", "most"), [(["geometry"], 1998), ([], 1999)])
@slow
def test_the_widest_layer_of_a_geopackage(areas, shapes, most):
    wide = areas[:2].reindex(columns=[*shapes, *range(most + 1)])
    with pytest.raises(InputError, match=r"holds 2,000 columns.* need 2,001"):
        geosae.export(wide, "a.gpkg")
    assert not files()
    geosae.export(wide.drop(columns=0), "a.gpkg")
    assert read("a.gpkg").shape == (2, 1999)


def test_staged_files_appear_only_at_the_end():
    with staged(Path("out")) as scratch:
        (scratch / "a").write_text("new")
        assert not Path("out/a").exists()
    assert files() == {"out": False, "out/a": b"new"}


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_a_private_file_stays_private(areas):
    Path("a.csv").touch(0o600)
    areas.sae.export("a.csv")
    assert Path("a.csv").stat().st_mode & 0o777 == 0o600


@every_format
@pytest.mark.parametrize("stem", ["!maps/a", "maps/a!b", "maps/a;b", "maps.zip/é #1.b"])
@slow
def test_signs_in_a_path(areas, fits, stem, suffix):
    for frame in (areas.head(2), areas):
        frame.sae.export(stem + suffix, fits=fits)
    assert [path.name for path in Path().iterdir()] == [Path(stem).parent.name]
    for file in list(Path(stem).parent.iterdir()):
        file.rename(file.name.replace(Path(stem).name, "plain", 1))
    assert len(read(f"plain{suffix}")) == 64


def test_a_link_is_written_through(areas):
    areas.head(2).sae.export("real/a.csv")
    Path("link.csv").symlink_to("real/a.csv")
    areas.sae.export("link.csv")
    assert len(read("real/a.csv")) == 64


# Styles


def on_the_breaks():
    """Awkward names, and values on, beside and beyond the breaks of the CV's classes."""
    areas = squares(2, 4)
    name = "m³ \"<&'> $x"
    areas[name] = [1e-7, 2e-7, 3e-7, 3e-7, 5e-7, 8e-7, np.nan, 9e-7]
    areas[f"{name}_var"] = 1.0
    areas[f"{name}_cv"] = [10, np.nextafter(10, 0), 0, 50, 1e300, np.inf, np.nan, 5]
    return areas.assign(flat=2.0, flat_var=1.0, flat_cv=np.nan)


def colours_of_the_map(areas, column):
    scale = scale_for(areas, column)
    return [[[*scale.colours, NO_VALUE_COLOUR][code]] for code in scale.codes]


def colours_of_the_style(qml):
    """The rules' filters are SQL as well, so SQLite can apply them."""
    style = ElementTree.fromstring(qml)
    colours = {row: [] for (row,) in query("SELECT fid FROM estimates ORDER BY fid")}
    for rule in style.iterfind(".//rule[@symbol]"):
        fill = style.find(f".//symbol[@name='{rule.get('symbol')}']//Option[@name='color']")
        colour = "#" + bytes(map(int, fill.get("value").split(",")[:3])).hex()
        left = ", ".join(str(row) for row, found in colours.items() if not found)
        test = f"fid IN ({left})" if rule.get("filter") == "ELSE" else rule.get("filter")
        for (row,) in query(f"SELECT fid FROM estimates WHERE {test}"):
            colours[row].append(colour)
    return list(colours.values())


def test_styles_have_the_classes_and_colours_of_the_maps(areas):
    for frame, count in [(areas, 5), (on_the_breaks(), 4)]:
        frame.sae.export("a.gpkg")
        assert len(styles()) == count
        for column, qml in styles().items():
            assert colours_of_the_style(qml) == colours_of_the_map(frame, column)


IN_QGIS = """
import json, os
os.environ["QT_QPA_PLATFORM"] = "offscreen"
from qgis.core import QgsApplication, QgsMapRendererSequentialJob, QgsMapSettings, QgsVectorLayer
from qgis.PyQt.QtCore import QSize
from qgis.PyQt.QtXml import QDomDocument

application = QgsApplication([], False, "profile")
application.initQgis()
layer = QgsVectorLayer("a.gpkg|layername=estimates", "estimates", "ogr")

def colours():
    settings = QgsMapSettings()
    settings.setLayers([layer])
    settings.setOutputSize(QSize(200, 100))
    settings.setExtent(layer.extent())
    job = QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    centres = (feature.geometry().centroid().asPoint() for feature in layer.getFeatures())
    pixels = map(settings.mapToPixel().transform, centres)
    return [[job.renderedImage().pixelColor(int(p.x()), int(p.y())).name()] for p in pixels]

drawn = {"default": colours()}
for key, name in zip(*layer.listStylesInDatabase()[1:3]):
    style = QDomDocument()
    style.setContent(layer.getStyleFromDatabase(key)[0])
    layer.importNamedStyle(style)
    drawn[name] = colours()
print(json.dumps(drawn), flush=True)
os._exit(0)
"""


def test_qgis_itself_draws_those_colours():
    probe = [SYSTEM_PYTHON, "-c", "import importlib.util as u; exit(not u.find_spec('qgis'))"]
    if not Path(SYSTEM_PYTHON).exists() or subprocess.run(probe).returncode:
        pytest.skip("the system's Python has no QGIS")
    areas = on_the_breaks().iloc[:, [0, 4, 5, 6, 1, 2, 3]]
    areas.sae.export("a.gpkg")
    expected = {column: colours_of_the_map(areas, column) for column in styles()}
    output = subprocess.run([SYSTEM_PYTHON, "-c", IN_QGIS], capture_output=True, check=True).stdout
    assert json.loads(output) == expected | {"default": expected[areas.columns[4]]}


def test_the_default_style(areas, fits):
    for frame, given, column in [
        (areas, None, "sfh_eblup"),
        (areas, fits[0], "fh_eblup"),
        (areas, fits[::-1], "fh_eblup"),
        (areas.assign(z=1.0, z_var=1.0), None, "sfh_eblup"),
        (model_areas(), None, "y"),
    ]:
        frame.sae.export("a.gpkg", fits=given)
        assert default_styles() == [("estimates", column)]
    squares(5, 5).assign(t=list(map(str, range(25))), t_var="text").sae.export("a.gpkg")
    assert styles() == {}


def test_styles_and_descriptions_follow_renamed_columns(areas):
    with pytest.warns(DataWarning, match="'sfh_cv' is called 'sfh_cv_'"):
        areas.assign(SFH_CV=7, fid=areas.index[::-1], geom="g").sae.export("a.gpkg")
    assert read("a.gpkg").loc[0, ["fid", "geom", "SFH_CV"]].tolist() == [63, "g", 7]
    assert '"sfh_cv_" >= 5' in ElementTree.fromstring(styles()["sfh_cv_"])[0][0][0][-2].get(
        "filter"
    )
    assert "variation" in descriptions()["sfh_cv_"]
    assert query("SELECT DISTINCT f_geometry_column FROM layer_styles") == [("geom_",)]


# The rest of a GeoPackage


def test_other_layers_and_their_styles_are_kept(areas, fits):
    write_raster("a.gpkg", np.ones((16, 16), np.uint8), driver="GPKG", raster_table="picture")
    odd = 'it\'s "mine"; --'
    areas.head(9).sae.export("a.gpkg", layer=odd, fits=fits[0])
    areas.sae.export("a.gpkg", fits=fits)
    query("UPDATE layer_styles SET owner = '', styleQML = 'saved' WHERE styleName = 'sfh_eblup'")
    others = styles(odd)

    areas.drop(columns=fits[0].estimates.columns).sae.export("a.gpkg")
    layers = {*pyogrio.list_layers("a.gpkg")[:, 0]}
    assert layers == {odd, f"{odd}_parameters", "estimates", "layer_styles"}
    assert styles(odd) == others
    assert list(styles()) == ["sfh_eblup", "sfh_eblup_", "sfh_cv", "y"]
    assert styles()["sfh_eblup"] == "saved"
    assert default_styles() == [("estimates", "sfh_eblup_"), (odd, "fh_eblup")]
    assert "fh_cv" not in descriptions()
    assert query("PRAGMA foreign_key_check") == []
    with rasterio.open("a.gpkg") as picture:
        assert picture.read(1).all()
    for layer in ("picture", "Estimates"):
        with pytest.raises(InputError, match="Choose another layer="):
            areas.sae.export("a.gpkg", layer=layer)


def test_a_users_own_table_of_parameters_is_kept(areas, fits):
    areas.head(2).to_file("a.gpkg", layer="estimates_parameters")
    areas.sae.export("a.gpkg")
    with pytest.raises(InputError, match="geosae did not write"):
        areas.sae.export("a.gpkg", fits=fits)
    assert len(parameters()) == 2


@quiet
@slow
def test_every_estimators_columns_are_described():
    areas, plots = skewed_plots(plots=12)
    plots["x"] = areas["x"].to_numpy()[plots["id"]] + np.random.default_rng(0).normal(size=432)
    own = set(areas.columns)
    areas = (
        areas.sae.direct(plots, "y", on="id")
        .sae.direct(plots, "y", on="id", total=True, size="ha", name="all")
        .sae.greg(plots, "y ~ x", on="id")
        .sae.synthetic(plots, "y ~ x", on="id")
        .sae.composite("y", "synthetic")
        .sae.knn(plots, "y ~ x", plots, on="id", rounds=20)
        .sae.zonal(write_raster("r.tif", np.ones((200, 200))), stats="mean std count median")
    )
    fit = geosae.fit_fh(areas, "y ~ x")
    areas = geosae.diagnose(areas.sae.attach(fit), fit, rounds=19).areas
    areas = areas.sae.efficiency(["fh", "greg"], against="y").assign(y_units="m3/ha")
    for part in ("prob", "slope", "slope_rmse", "slope_lo", "slope_hi", "slope_prob"):
        areas[f"fh_{part}"] = 0.5
    areas.sae.export("a.gpkg", fits=fit)
    lines = descriptions()
    assert set(lines) == set(areas.columns) - own
    assert len(set(lines.values())) > len(lines) - 8  # estimates of one kind may read alike
    assert lines["fh_eblup"] == "Model estimate (Fay-Herriot by REML: y ~ x)"
    assert lines["y"].endswith("in m³/ha")
    assert lines["y_var"].startswith("Sampling variance")
    assert lines["synthetic_var"].startswith("Mean squared error")
    assert "fh_slope" in styles()


def test_the_table_of_parameters(areas, fits):
    model_areas().sae.export("a.gpkg", fits={"plain": fits[0], "spatial": fits[1]})
    assert_allclose(read("a.gpkg")["sfh_eblup"], areas["sfh_eblup"])
    table, fit = parameters(), fits[1]
    assert " ".join(table) == "name model formula group_label kind parameter value std_error text"
    table = table[table["name"] == "sfh"].set_index("parameter")
    assert_allclose(table.loc[fit.params.index, ["value", "std_error"]].T, [fit.params, fit.bse])
    expected = [fit.sigma2, fit.rho, 64, fit.loglik, fit.aic, fit.bic]
    assert (
        table.loc[["sigma2", "rho", "areas", "loglik", "aic", "bic"], "value"].tolist() == expected
    )
    assert table.loc[table["kind"] == "note", "text"].tolist() == list(fit.notes)
    assert table.loc["call", "text"] == "fit = geosae.fit_sfh(areas, 'y ~ x')"


@quiet
def test_parameters_of_groups_of_logarithms_and_without_a_likelihood(areas, fits):
    areas["half"] = np.repeat(["north", "south"], 32)
    grouped = geosae.fit_fh(areas, "y ~ x", by="half", transform="log", name="g")
    areas.sae.export("a.gpkg", fits=[grouped, dataclasses.replace(fits[0], loglik=np.nan)])
    table = parameters()
    slopes = table[(table["name"] == "g") & (table["parameter"] == "x")]
    assert slopes.set_index("group_label")["value"].to_dict() == {
        label: fit.params["x"] for label, fit in grouped.fits.items()
    }
    assert slopes["model"].str.endswith("on the log scale").all()
    assert table.loc[table["parameter"] == "aic", "name"].tolist() == ["g", "g"]


@quiet
def test_a_trend_is_written_with_its_year():
    areas, plots = skewed_plots(plots=4)
    visits = plots.reset_index(names="plot").merge(pd.Series([2000, 2005, 2010], name="t"), "cross")
    visits["y"] += np.random.default_rng(0).normal(visits["t"] - 2000, 3)
    options = {"time": "t", "plot": "plot", "on": "id", "year": 2012, "method": "reml"}
    fit = geosae.fit_trend(visits, "y", areas=areas, **options)
    areas.sae.export("a.gpkg", fits=fit)
    assert set(descriptions()) == {*fit.estimates.columns, "trend_of"}
    assert descriptions()["trend_eblup"].startswith("Model estimate for 2012")
    assert list(styles()) == ["trend_eblup", "trend_cv", "trend_slope"]
    table = parameters().set_index("parameter")
    assert table.loc["year", "value"] == 2012
    assert "not of the region's" in table.loc["slope", "text"]


def test_parameters_do_not_stand_beside_another_fits_numbers(areas, fits):
    areas.iloc[::-3].reset_index(drop=True).sae.export("a.gpkg", fits=fits)
    with pytest.warns(DataWarning, match="'fh_eblup' is not an estimate of the fit in 64 of 64"):
        areas.sae.fh("y ~ log(x)").sae.export("a.gpkg", fits=fits)
    with pytest.raises(InputError, match="Two fits are named 'fh'"):
        areas.sae.export("a.gpkg", fits=[fits[0], fits[0]])


# The other formats

TEXTS = ["=1+1", "+A1", "-5", "@x", " =1", "#N/A", "01001", "<b>é</b>", "a\r=1", 'a,"b"\n', "[1]"]


def with_texts():
    areas = squares(1, len(TEXTS))
    areas["=name"], areas["kind"] = TEXTS, pd.Categorical(TEXTS)
    return areas


def test_text_stays_text_in_csv():
    with_texts().assign(v=-1.5).sae.export("a.csv")
    with open("a.csv", newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    expected = ["'=1+1", "'+A1", "-5", "'@x", "' =1", *TEXTS[5:]]
    assert header == ["'=name", "kind", "v"]
    assert rows == [[text, text, "-1.5"] for text in expected]


def test_text_stays_text_in_excel():
    with_texts().assign(odd="\x01_x0041_").sae.export("a.xlsx")
    name, kind, odd = openpyxl.load_workbook("a.xlsx").active.columns
    assert {cell.data_type for cell in name + kind} == {"s"}
    unescaped = [openpyxl.utils.escape.unescape(cell.value) for cell in (*name, odd[1])]
    assert unescaped == ["=name", *TEXTS, "\x01_x0041_"]
    assert name[1].quotePrefix


def test_text_stays_text_in_geojson():
    with_texts().sae.export("a.geojson")
    collection = json.loads(Path("a.geojson").read_text(encoding="utf-8"))
    assert [feature["properties"]["=name"] for feature in collection["features"]] == TEXTS
    assert "crs" not in collection
    assert shapely.geometry.shape(collection["features"][0]["geometry"]).exterior.is_ccw


def test_a_workbook_has_the_parameters_and_the_descriptions(areas, fits):
    areas.sae.export("a.xlsx", fits=fits, layer="Columns")
    sheets = pd.read_excel("a.xlsx", sheet_name=None)
    assert list(sheets) == ["Columns", "parameters", "columns_"]
    assert sheets["parameters"].query("parameter == 'rho'")["value"].item() == pytest.approx(
        fits[1].rho
    )
    assert "per cent" in sheets["columns_"].set_index("column")["description"]["sfh_cv"]


def test_a_shapefiles_names_are_distinct_and_told():
    names = [
        "volume_oak_eblup",
        "volume_ash_eblup",
        "volume_oats_eblup",
        "vol_oa_ebl",
        "VOL_OA_EBL",
    ]
    names += ["объём_древесины", "rain mm", "loss_in_year_2019", "%", "volume_oak_rmse"]
    areas = squares(1, 2).assign(**{name: 1e15 * (i + 1.1) for i, name in enumerate(names)})
    with pytest.warns(DataWarning, match="ten characters") as told:
        areas.sae.export("a.shp")
    legend, result = pd.read_csv("a_columns.csv"), read("a.shp")
    assert legend["full_name"].tolist() == names
    assert legend["column"].str.casefold().is_unique
    for short, name in zip(legend["column"], names, strict=True):
        assert_allclose(result[short], areas[name], rtol=1e-15)
        assert short == name or f"{name} is {short}" in str(told[0].message)
    assert legend["column"][7].endswith("_2019")


def test_many_long_names_do_not_collide():
    names = [f"a_b_c_d_e_f_g_h_{i:012}" for i in range(255)]
    short = short_names(names).values()
    assert len(set(short)) == 255
    assert max(map(len, short)) == 10


@pytest.mark.parametrize("has_crs", [True, False])
def test_a_shapefile_drops_the_old_ones_companions(areas, has_crs):
    areas.sae.export("a.shp")
    Path("a.qix").write_text("an index of the old shapes")
    with nullcontext() if has_crs else pytest.warns(UserWarning, match="crs"):
        areas.set_crs(5070 if has_crs else None, allow_override=True).sae.export("a.shp")
    assert not Path("a.qix").exists()
    assert Path("a.prj").exists() == has_crs


def test_parquet_names_its_extra(areas, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ImportError, match=r"\[parquet\]"):
        geosae.export(areas, "a.parquet")
    assert files() == {}


def test_periods_drawn_on_top_of_each_other_are_reported_and_all_written(areas):
    table = pd.concat([areas.assign(year=2020), areas.assign(year=2021)], ignore_index=True)
    with pytest.warns(DataWarning, match=r"64 of 128 areas.*hidden under a later row"):
        table.sae.export("a.gpkg")
    assert read("a.gpkg")["year"].tolist() == table["year"].tolist()
    areas.loc[areas.index[:4], "geometry"] = [None, None, shapely.Polygon(), shapely.Polygon()]
    areas.sae.export("b.gpkg")  # rows with no outline hide nothing
    assert len(read("b.gpkg")) == len(areas)
