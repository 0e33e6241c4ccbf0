"""From the files on the command line to one frame of areas, ready for the models."""

from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import shapely
from pyproj import CRS
from pyproj.exceptions import CRSError

from geosae.cli.models import sampling_errors
from geosae.cli.rasters import STRATA, open_rasters, raster_paths
from geosae.errors import InputError, held_warnings, warn
from geosae.fia import polygons
from geosae.formulas.formula import Formula
from geosae.inputs import frames, geometry
from geosae.inputs.ids import id_name
from geosae.inputs.join import join
from geosae.inputs.sizes import read_sizes
from geosae.inputs.tables import read_file
from geosae.rasters.request import is_statistic
from geosae.rasters.zonal import zonal
from geosae.survey.direct import direct

COORDINATES = [("lon", "lat"), ("longitude", "latitude"), ("long", "lat"), ("x", "y")]


def gather(options: Namespace, formula: Formula) -> gpd.GeoDataFrame:
    if options.table and not options.on:
        raise InputError("--table needs --on, the id column that it shares with the areas.")
    of_fia = {key: getattr(options, key) for key in ("attribute", "year", "units")}
    of_fia = {key: value for key, value in of_fia.items() if value is not None}
    if options.fia and options.plots:
        raise InputError("--fia takes the place of --plots. Give one of them.")
    if of_fia and not options.fia:
        raise InputError(f"--{next(iter(of_fia))} is for an FIA database. Name one with --fia.")
    for path in _single_files(options):
        if not path.exists():
            raise InputError(f"There is no file {path}.")
    rasters, response = open_rasters(options), formula.response
    wanted = [response, f"{response}_var", f"{response}_n", options.n, options.size]
    wanted += [sampling_errors(options).column(response), options.benchmark]
    wanted = [name for name in [*wanted, *formula.predictors] if isinstance(name, str)]
    areas = _read(options, "areas", wanted)
    geometry.polygons(areas, "geosae estimate")
    on = options.on
    if on and on not in areas.columns and len(pair := tuple(on.split("="))) == 2:
        on = pair
    if options.table:
        areas = join(areas, _read(options, "table", wanted), on)
    if (options.plots or options.fia) and response in areas.columns:
        warn(f"The areas' own {response!r} is replaced by the estimate from the plots.")
    if options.plots:
        plots = _plots(options, response)
        weights = rasters.pop(STRATA, None) or _stratum_weights(options)
        strata = {"strata": options.strata, "stratum_weights": weights}
        areas = direct(areas, plots, response, on=on, missing=options.missing, **strata)
    if options.fia:
        attribute = of_fia.pop("attribute", response)
        own = id_name(areas, on, of_areas=True)
        areas = polygons.direct(areas, options.fia, attribute, on=own, name=response, **of_fia)

    if options.response_units:
        areas = _with_units(areas, response, options.response_units)

    stats = {name: _statistics(name, formula) for name in rasters}
    # A misspelt name is better found now than after an hour of reading rasters.
    coming = [f"{name}_{stat}" for name in rasters for stat in [*stats[name], "cover"]]
    for name in [response, *formula.predictors]:
        if name not in [*areas.columns, *coming]:
            hint = frames.suggestion(name, [*areas.columns, *coming])
            raise InputError(
                f"The formula names {name!r}, and the areas have no such column. {hint}"
            )
    for name in [*(options.label or []), options.benchmark]:
        if isinstance(name, str):
            frames.column(areas, name)
    if options.size is not None and options.size not in coming:
        with held_warnings():  # the models give them
            read_sizes(areas, options.size, response, areas[response].notna().to_numpy())
    with _executor(options.scheduler) as executor:
        for name, raster in rasters.items():
            areas = zonal(areas, raster, stats=stats[name], name=name, executor=executor)
    return areas


def input_files(options: Namespace) -> list[Path]:
    rasters = [Path(path) for paths in raster_paths(options).values() for path in paths]
    return [*_single_files(options), *options.fia, *rasters]


def read_totals(options: Namespace) -> dict[str, Any]:
    """The file given as ``--totals``, as arguments of ``benchmark``."""
    if options.totals is None:
        return {}
    by = None if options.benchmark is True else options.benchmark
    table, what = _read(options, "totals", ["total", "total_var"], by), "rows of --totals"
    frames.check_frame(table, what)
    if by is None and len(table) > 1:
        raise InputError(
            f"{options.totals} has {len(table):,} totals. Name the column of their groups after "
            "--benchmark."
        )
    columns = {"totals": "total"} | ({"totals_var": "total_var"} if "total_var" in table else {})
    found = {key: frames.numbers(table, name, what) for key, name in columns.items()}
    if by is None:
        return {key: float(values[0]) for key, values in found.items()}
    return {key: pd.Series(values, frames.column(table, by, what)) for key, values in found.items()}


def _single_files(options: Namespace) -> list[Path]:
    given = [options.areas, options.plots, options.table, options.stratum_weights, options.totals]
    return [*filter(None, given)]


def _with_units(areas: gpd.GeoDataFrame, response: str, units: str) -> gpd.GeoDataFrame:
    name = f"{response}_units"
    if name in areas.columns and (stated := areas[name].iloc[0]) != units:
        raise InputError(
            f"{response} is in {stated}, and --response-units {units} converts nothing. Drop it."
        )
    return frames.append(areas, {name: units})


def _stratum_weights(options: Namespace) -> pd.DataFrame | None:
    """A table or polygons."""
    if options.stratum_weights is None:
        return None
    if options.strata is None:
        raise InputError(f"Name the column of strata in {options.stratum_weights} with --strata.")
    return _read(options, "stratum_weights", ["weight", options.strata])


def _statistics(raster: str, formula: Formula) -> list[str]:
    prefix = f"{raster}_"
    named = [name.removeprefix(prefix) for name in formula.predictors if name.startswith(prefix)]
    return ["mean", *filter(is_statistic, named)]


def _read(options: Namespace, role: str, wanted: list[str], ids: str | None = None) -> pd.DataFrame:
    """The file of the areas, ``--plots``, ``--table``, ``--stratum-weights`` or ``--totals``."""
    layer = "layer" if role == "areas" else f"{role}_layer"
    names = [ids] if ids else [options.on, *(options.on or "").split("=")]
    return read_file(
        getattr(options, role),
        wanted,
        [*filter(None, [*names, options.strata])],
        sheet=getattr(options, layer),
        sheet_option=layer,
        encoding=options.encoding,
        decimal=options.decimal,
        na_values=options.na_values,
        of_shapes=role == "areas",
    )


def _plots(options: Namespace, response: str) -> pd.DataFrame:
    wanted = [*filter(None, [response, options.strata])]
    if options.on:
        return _read(options, "plots", wanted)
    pairs = [tuple(options.xy)] if options.xy else COORDINATES
    plots = _read(options, "plots", [*wanted, *(name for pair in pairs for name in pair)])
    if not (options.xy or geometry.has_geometry(plots)) and "WKT" in plots.columns:  # from a GIS
        plots = gpd.GeoDataFrame(
            plots,
            geometry=shapely.from_wkt(
                plots["WKT"].to_numpy(object, na_value=None), on_invalid="ignore"
            ),
        )
    if options.xy or not geometry.has_geometry(plots):
        found = pairs if options.xy else [pair for pair in pairs if set(pair) <= set(plots.columns)]
        if not found:
            raise InputError(
                f"{options.plots} has no geometry. Name the areas' id with --on, or the "
                "coordinate columns with --xy."
            )
        if not options.plots_crs:
            raise InputError(
                f"The coordinates {' and '.join(found[0])} in {options.plots} have no CRS. Give it "
                "with --plots-crs, such as EPSG:4326 for GPS degrees, or match by id with --on."
            )
        x, y = (frames.numbers(plots, name, "plots") for name in found[0])
        plots = gpd.GeoDataFrame(pd.DataFrame(plots), geometry=gpd.points_from_xy(x, y))
    if options.plots_crs:
        try:
            crs = CRS(options.plots_crs)
        except CRSError:
            raise InputError(f"--plots-crs {options.plots_crs} is not a known CRS.") from None
        if plots.crs is not None and plots.crs != crs:
            raise InputError(
                f"{options.plots} has its own CRS, {plots.crs.name}. Drop --plots-crs."
            )
        plots = plots.set_crs(crs)
    return plots


@contextmanager
def _executor(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install geosae with its [dask] extra.") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from None
    with client:
        yield client.get_executor(pure=False)
