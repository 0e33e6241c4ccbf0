"""Writing one layer with GDAL, and the formats that need little more: GeoJSON and GeoParquet."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj import CRS

from geosae.crs import wrap_of
from geosae.errors import InputError
from geosae.exporting.completeness import geojson_is_whole
from geosae.exporting.contents import (
    Contents,
    attributes,
    distinct_in_any_case,
    exact_integers,
    finite,
    free_name,
    plain,
)
from geosae.inputs import frames
from geosae.inputs.geometry import has_geometry, off_the_globe, reprojected, without_tears
from geosae.inputs.layers import URL_SIGNS
from geosae.inputs.longitudes import wrapped
from geosae.inputs.reprojection import densified

NEARLY_FULL = 10_000_000  # bytes
GEOJSON_METRES = 1.0  # how far an edge may stray as it is reprojected


def write_layer(
    table: pd.DataFrame, outlines: gpd.GeoSeries | None, path: Path, target: Path, **options: Any
) -> None:
    if outlines is not None:
        name = free_name("geometry", table.columns)
        table = gpd.GeoDataFrame(table.assign(**{name: outlines}), geometry=name)
    try:
        with _plain_path(path) as place:
            pyogrio.write_dataframe(table, place, use_arrow=False, **options)
    except (DataSourceError, DataLayerError) as error:
        # GDAL blames a full disk on other things, such as a layer that it failed to delete.
        full = shutil.disk_usage(path.parent).free < NEARLY_FULL
        cause = f"{'the disk is full or nearly so. ' * full}{error}"
        raise InputError(f"{target} cannot be written: {cause}") from None


def cut_short(target: Path) -> InputError:
    return InputError(f"{target} cannot be written: the file was cut short. Is the disk full?")


@contextmanager
def _plain_path(path: Path) -> Iterator[Path]:
    """pyogrio reads a path as a URL, and would write "a!b.gpkg" to "b.gpkg" in another folder."""
    if not URL_SIGNS & set(str(path)):
        yield path
        return
    with TemporaryDirectory() as folder:
        stand_in = Path(folder, "layer" + path.suffix)
        if path.exists():
            shutil.move(path, stand_in)
        yield stand_in
        for file in Path(folder).iterdir():
            shutil.move(file, path.with_suffix(file.suffix))


def outlines_of(contents: Contents) -> gpd.GeoSeries:
    if not has_geometry(contents.areas):
        raise InputError(
            f"{contents.target.name} needs outlines, and the areas have no geometry. "
            "Write a .csv, .xlsx, .parquet or .gpkg file."
        )
    return contents.areas.geometry


def write_geojson(contents: Contents, path: Path) -> None:
    """As RFC 7946 has it: in longitude and latitude, whatever the areas' CRS."""
    outlines = outlines_of(contents)
    if outlines.crs is None:
        raise InputError(
            "GeoJSON is in longitude and latitude, and the areas have no CRS to convert from. "
            "Give them the CRS that their coordinates are in, with set_crs."
        )
    shapes, crs = without_tears(contents.areas, np.asarray(outlines.values)), CRS(4326)
    whole = gpd.GeoSeries(shapes, outlines.index, outlines.crs)
    outlines = reprojected(whole, crs, "areas", "GeoJSON", GEOJSON_METRES)
    frames.refuse(
        contents.areas,
        off_the_globe(np.asarray(outlines.values)),
        "The outline is off the globe",
        "Check the CRS, and that x is the longitude.",
    )
    cut = gpd.GeoSeries(wrapped(np.asarray(outlines.values), wrap_of(crs)), outlines.index, crs)
    outlines = densified(cut, np.inf)  # or GDAL would take a long edge for a tear
    # JavaScript reads every number as a double.
    table = finite(exact_integers(attributes(contents.areas), 15), contents.target)
    table = table.rename(columns=distinct_in_any_case(table.columns, contents.target))
    # Left to itself, GDAL turns the text "[1]" into a list.
    options = {"RFC7946": "YES", "AUTODETECT_JSON_STRINGS": "NO"}
    settings = {"driver": "GeoJSON", "layer": contents.layer, "layer_options": options}
    write_layer(table, outlines, path, contents.target, **settings)
    if not geojson_is_whole(path):
        raise cut_short(contents.target)


def write_parquet(contents: Contents, path: Path) -> None:
    """Columns keep their types, where Arrow has them."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise ImportError(
            "Writing Parquet needs pyarrow. Install it with `pip install pyarrow`, or install "
            'geosae with its extra: `pip install ".[parquet]"`.',
            name="pyarrow",
        ) from None
    areas = contents.areas.copy()
    areas.attrs = {}
    for name, values in areas.items():
        if values.dtype.kind == "O" and values.dtype.name != "geometry":
            try:
                column = pyarrow.table({name: pyarrow.array(values, from_pandas=True)})
                pyarrow.parquet.write_table(column, pyarrow.MockOutputStream())
            except (pyarrow.ArrowException, OverflowError, TypeError):
                areas[name] = plain(values)
    if not has_geometry(areas):
        shapes = areas.columns[areas.dtypes == "geometry"]
        areas = pd.DataFrame(areas).assign(**{name: plain(areas[name]) for name in shapes})
    areas.to_parquet(path, index=False)
