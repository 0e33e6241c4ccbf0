"""What a frame records of a fit, and what a note records of itself."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geosae
from common import model_areas, quiet, skewed_plots
from geosae.fits.fit import contract_of
from geosae.fits.notes import CAUTION, REMARK, WARNING, Kind
from geosae.plotting.scales import scale_for

pytestmark = quiet


@pytest.fixture
def areas():
    """Two responses with the same numbers, which nothing but a record can tell apart."""
    areas = model_areas(side=5)
    return areas.assign(y_units="m3/ha", z=areas["y"], z_var=areas["y_var"], z_units="t/ha")


def units(frame, name):
    return scale_for(frame, f"{name}_eblup").units


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson"])
def test_each_model_keeps_its_own_units_in_a_file(areas, tmp_path, suffix):
    areas.sae.fh("y ~ x").sae.sfh("z ~ x").sae.export(path := tmp_path / f"a.{suffix}")
    stored = gpd.read_file(path, layer=0)
    assert (units(stored, "fh"), units(stored, "sfh")) == ("m³/ha", "t/ha")
    assert stored[["fh_of", "sfh_of"]].drop_duplicates().to_numpy().tolist() == [["y", "z"]]


def test_units_stay_those_of_the_fit_when_the_response_is_replaced(areas):
    fit = geosae.fit_fh(areas, "y ~ x")
    later = areas.sae.attach(fit).assign(y=areas["y"] * 14.29, y_units="ft3/acre")
    assert units(later, "fh") == units(areas[["geometry"]].sae.attach(fit), "fh") == "m³/ha"
    assert units(later.sae.fh("y ~ x"), "fh") == "ft³/acre"


def test_units_may_be_stated_after_the_fit(areas):
    result = areas.drop(columns="y_units").sae.fh("y ~ x")
    assert units(result, "fh") == ""
    assert units(result.assign(y_units="kg"), "fh") == "kg"
    assert units(result.assign(fh_units="kg").sae.fh("y ~ x"), "fh") == "kg"


def test_a_fit_of_another_response_does_not_inherit_units(areas):
    assert "fh_units" not in areas.drop(columns="z_units").sae.fh("y ~ x").sae.fh("z ~ x")


def test_a_model_of_plots_takes_nothing_from_a_column_of_other_plots():
    areas, plots = skewed_plots(plots=6)
    areas = areas.sae.direct(plots, "y", on="id", total=True, size="ha").assign(y_units="m3")
    result = areas.sae.bhf(plots, "y ~ 1", on="id")
    assert (result["bhf_of"][0], units(result, "bhf")) == ("y in the plots", "")
    assert units(areas.sae.bhf(plots.assign(y_units="m3/ha"), "y ~ 1", on="id"), "bhf") == "m³/ha"


def notes(fit):
    return {note.kind: note for note in contract_of(fit).notes}


def test_a_note_has_all_its_areas_and_both_wordings(areas):
    areas.loc[:7, "geometry"] = list(areas.translate(-1e5)[:8].scale(0.5, 0.5))
    note = notes(geosae.fit_sfh(areas, "y ~ x"))["islands"]
    assert (note.level, list(note.areas)) == (WARNING, list(range(8)))
    assert note.text.startswith(
        "8 of 25 areas (row 0, row 1, row 2, row 3, row 4, ...) are islands"
    )
    assert note.naming("abcdef", "rows").plain == (
        "8 of 25 rows (a, b, c, d, e, ...) are islands, with no neighbour to learn from, so the "
        "errors may be larger than stated."
    )


def test_a_grouped_fits_notes_name_rows_of_the_whole_frame(areas):
    areas = areas.assign(part=["a"] * 23 + ["b"] * 2).set_axis(np.arange(25)[::-1] * 2)
    areas.loc[48, "geometry"] = areas.translate(-1e5)[48]
    found = notes(geosae.fit_sfh(areas, "y ~ x", by="part"))
    assert (list(found["group_failed"].areas), list(found["islands"].areas)) == ([2, 0], [48])
    assert found["islands"].level == CAUTION
    assert found["islands"].plain.startswith("a: 1 of 23 areas (row 48)")


def test_a_note_on_an_area_of_a_long_table_has_each_of_its_rows():
    periods = [model_areas(seed, side=4).assign(id=range(16), year=seed) for seed in range(3)]
    table = pd.concat(periods, ignore_index=True)
    table["geometry"] = table.geometry.where(table["id"] != 5, table.translate(1e5))
    fit = geosae.fit_stfh(table, "y ~ x", on="id", time="year", time_effects="independent")
    assert list(notes(fit)["islands"].areas) == [5, 21, 37]


def test_braces_in_users_labels_stay_text(areas):
    areas = areas.set_axis([f"{{{at}}}" for at in range(25)])
    first = areas.index[areas["y"].isna()][0]
    assert f"({first}, " in notes(geosae.fit_fh(areas, "y ~ x"))["unsampled"].text


def test_two_kinds_of_note_cannot_share_a_name():
    with pytest.raises(ValueError, match="already a kind"):
        Kind("islands", REMARK, "Other words.")
