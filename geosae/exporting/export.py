"""Handing estimates to a GIS or a spreadsheet."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path

import pandas as pd

from geosae.errors import InputError
from geosae.exporting.contents import Contents, flattened
from geosae.exporting.descriptions import describe
from geosae.exporting.geopackage import write_geopackage
from geosae.exporting.layers import write_geojson, write_parquet
from geosae.exporting.parameters import parameter_table, with_estimates
from geosae.exporting.shapefile import companions, write_shapefile
from geosae.exporting.spreadsheets import write_csv, write_workbook
from geosae.files.staging import read_target, staged
from geosae.fits.catalogue import model_parts
from geosae.fits.fit import AnyFit, Fits, listed
from geosae.inputs import frames
from geosae.inputs.estimates import estimator_names, value_column

WRITERS: dict[str, Callable[[Contents, Path], None]] = {
    ".gpkg": write_geopackage,
    ".parquet": write_parquet,
    ".geojson": write_geojson,
    ".shp": write_shapefile,
    ".xlsx": write_workbook,
    ".csv": write_csv,
}


def export(
    areas: pd.DataFrame, path: str | PathLike[str], *, fits: Fits = None, layer: str = "estimates"
) -> None:
    """Write the areas to a file, whole or not at all.

    Parameters
    ----------
    path
        Its suffix chooses the format: ``.gpkg``, ``.parquet``, ``.geojson``, ``.shp``, ``.xlsx``
        or ``.csv``. A GeoPackage has QGIS styles and keeps an earlier file's other layers. Any
        other earlier file is replaced.
    fits
        A fit or several. A GeoPackage or a workbook gets a table of their parameters and notes,
        and QGIS draws the last one's estimates. Their columns are attached if the areas lack them.
    layer
        The name of the layer or the sheet.
    """
    target = _checked_path(path)
    if target.is_symlink() and target.resolve().suffix == target.suffix:
        target = target.resolve()
    obsolete = companions(target) if target.suffix == ".shp" else []
    extended = [target.name] if target.suffix.lower() == ".gpkg" else []
    with staged(target.parent, obsolete=obsolete, extended=extended) as scratch:
        write_into(scratch, areas, target, fits=fits, layer=layer)


def write_into(
    scratch: Path, areas: pd.DataFrame, target: Path, *, fits: Fits = None, layer: str = "estimates"
) -> None:
    """Write into a folder from :func:`staged` what :func:`export` would write to ``target``.

    This is for files that must replace earlier ones together.
    """
    frames.check_frame(areas)
    if not isinstance(layer, str) or not layer.strip() or not layer.isprintable():
        raise InputError(f"layer= is the name of the layer and must be text, not {layer!r}.")
    models = listed(fits)
    for fit in models:
        areas = with_estimates(areas, fit)
    areas = flattened(areas)
    parameters = parameter_table(models) if models else None
    contents = Contents(
        areas, target, layer, describe(areas, models), parameters, _styled(areas, models)
    )
    WRITERS[target.suffix.lower()](contents, scratch / target.name)


def _checked_path(path: object) -> Path:
    target = read_target(path)
    if target.suffix.lower() not in WRITERS:
        raise InputError(
            f"The suffix chooses the format, so {target.name!r} must end in one of: "
            f"{', '.join(WRITERS)}."
        )
    if target.suffix.lower() == ".shp" != target.suffix:
        raise InputError(f"A shapefile's suffixes are in small letters. Write {target.stem}.shp.")
    if target.is_dir():
        raise InputError(f"{path} is a folder, so it cannot be replaced by a result.")
    return target


def _styled(areas: pd.DataFrame, fits: list[AnyFit]) -> list[str]:
    """The last fit's columns first; without fits, the last model's, or the last estimator's."""
    names = sorted(estimator_names(areas), key=lambda name: f"{name}_eblup" in areas.columns)
    mapped = ["cv", *(suffix for suffix, part in model_parts().items() if part.figure)]
    columns = []
    for name in reversed([*names, *(fit.name for fit in fits)]):
        columns += [value_column(areas, name), *(f"{name}_{part}" for part in mapped)]
    return [column for column in dict.fromkeys(columns) if column in areas.columns]
