"""The files of a run. They replace earlier ones together, or not at all."""

import os
from argparse import Namespace
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path

import geopandas as gpd

from geosae.cli import report
from geosae.cli.models import sampling_errors
from geosae.errors import InputError, held_warnings, listing, warn
from geosae.exporting import shapefile
from geosae.exporting.export import write_into
from geosae.exporting.geopackage import check_closed
from geosae.files.staging import staged
from geosae.plotting.explore import explore
from geosae.reporting.record import Run
from geosae.reporting.report import page, write_page
from geosae.reporting.subject import Subject

GEOPACKAGE = "estimates.gpkg"
ALWAYS = (GEOPACKAGE, "estimates.csv")
INTERACTIVE = "map.html"
FORMATS = {
    **{suffix: f"estimates.{suffix}" for suffix in ("parquet", "geojson", "shp", "xlsx")},
    "leaflet": INTERACTIVE,
}
SHAPEFILE = ("estimates.shx", "estimates.dbf", "estimates.cpg", f"estimates{shapefile.LEGEND}")


def data_files(options: Namespace) -> list[str]:
    return [*ALWAYS, *(name for name in _asked(options) if name != INTERACTIVE)]


def check_targets(options: Namespace, inputs: Iterable[Path]) -> None:
    """Find now what would stop the files from being written after a long run."""
    folder, inputs = options.out, [path for path in inputs if path.exists()]
    nearest = next(place for place in (folder, *folder.parents) if place.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file. Name a folder as --out.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest.absolute()} cannot be written to. Choose another --out.")
    names = [*ALWAYS, "report.html", *report.map_files(), *_asked(options)]
    for target in (folder / name for name in [*names, *SHAPEFILE * ("shp" in options.format)]):
        if target.is_dir():
            raise InputError(f"{target} is a folder, so it cannot be replaced by a result.")
        # GDAL reads a folder as the shapefiles in it.
        read = [target, *[folder] * (target.suffix == ".shp")]
        if target.exists() and any(path.samefile(place) for path in inputs for place in read):
            raise InputError(
                f"{target} is an input and would be overwritten. Choose another --out."
            )
    check_closed(folder / GEOPACKAGE)
    if "parquet" in options.format and find_spec("pyarrow") is None:
        raise InputError("--format parquet needs pyarrow: install geosae with its [parquet] extra.")


def write_all(areas: gpd.GeoDataFrame, subject: Subject, run: Run, options: Namespace) -> None:
    folder = options.out
    # A GIS opens on the last fit, so that is the one that the report leads with.
    fits = [model.fit for model in reversed(subject.lead_first) if model.fit]
    obsolete = shapefile.companions(folder / FORMATS["shp"]) if "shp" in options.format else []
    with staged(folder, obsolete=obsolete, extended=[GEOPACKAGE]) as scratch:
        for name in data_files(options):
            write_into(scratch, areas, folder / name, fits=fits)
        if "leaflet" in options.format:
            _write_map(areas, subject, options, scratch / INTERACTIVE)
        report.write_maps(subject, scratch)
        write_page(page(subject, run, options.title), scratch / "report.html")
    others = [name for name in FORMATS.values() if name not in _asked(options)]
    if stale := [name for name in others if (folder / name).exists()]:
        warn(
            f"This run did not write {listing(stale)} in {folder}. Any estimates there are of an "
            "earlier one: --format writes them again."
        )


def _asked(options: Namespace) -> list[str]:
    return [name for kind, name in FORMATS.items() if kind in options.format]


def _write_map(areas: gpd.GeoDataFrame, subject: Subject, options: Namespace, path: Path) -> None:
    response, names = subject.response, [m.fit.name for m in subject.lead_first[::-1] if m.fit]
    if (errors := sampling_errors(options)).option:
        with held_warnings():  # the models have given them
            variances = errors.variances(areas, response, areas[response].notna().to_numpy())
        areas = areas.assign(**{f"{response}_var": variances})
    counts = options.n or (None if subject.plots is None else f"{response}_n")
    explore(areas, [response, *names], label=options.label, n=counts).save(path)
