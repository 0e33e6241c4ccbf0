"""Raster statistics by polygon, as columns."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from geosae.errors import InputError, listing
from geosae.inputs import frames, geometry
from geosae.inputs.frames import Frame
from geosae.rasters import whole_polygon
from geosae.rasters.masks import STATES, left_out, open_mask
from geosae.rasters.nodata import Nodata
from geosae.rasters.placement import check_cover, place_zones
from geosae.rasters.reading import Reading, check_crs
from geosae.rasters.request import Request, check_class_numbers, value_label
from geosae.rasters.sources import open_raster
from geosae.rasters.streaming import stream
from geosae.rasters.sums import AREA, COUNT, INSIDE, MAX, MIN, SQUARES, SUM, Totals, no_moments
from geosae.rasters.zones import Zones


def zonal(
    areas: Frame,
    raster: Any,
    *,
    stats: str | Iterable[str] | None = ("mean",),
    name: str | None = None,
    bins: Iterable[float] | None = None,
    classes: Iterable[float] | Mapping[float, str] | bool | None = None,
    unit: str = "count",
    closed: str = "left",
    fractional: bool = False,
    band: int | None = None,
    nodata: Nodata | None = None,
    crs: Any = None,
    mask: Any = None,
    mask_classes: float | Iterable[float] | None = None,
    add_stats: Mapping[str, Callable[..., float]] | None = None,
    executor: Executor | None = None,
) -> Frame:
    """Append a raster's statistics in each polygon.

    A pixel counts if its centre is inside, as in rasterstats. A polygon that is smaller than a
    pixel, or holds no centre, takes the pixels that it touches, weighted by overlap.

    Parameters
    ----------
    raster
        A path, an open dataset, an xarray ``DataArray``, a list of tiles on one grid, any of those
        with a band as in ``("stack.tif", 2)``, or :func:`geosae.canopy_height`. The polygons are
        reprojected to its CRS.
    stats
        ``count``, ``sum``, ``mean``, ``std``, ``min``, ``max`` and ``range`` work at any size.
        ``median``, ``percentile_<q>``, ``majority``, ``minority`` and ``unique`` read each
        polygon's whole bounding box.
    name
        The prefix of the new columns; by default the file's name.
    bins
        Edges. ``[0, 5, 10]`` gives the columns ``<name>_0_5`` and ``<name>_5_10``.
    classes
        Values (``[1, 2]`` gives ``<name>_1`` and ``<name>_2``), a mapping from value to label,
        or True for every value that occurs.
    unit
        For bins and classes: ``"count"`` of pixels, ``"m2"``, ``"ha"``, ``"km2"``, ``"acres"``,
        or ``"share"`` of the area that has data.
    closed
        Which of its edges a bin includes, ``"left"`` or ``"right"``. The two outermost edges
        are always included.
    fractional
        Weight every pixel by the share of it that is inside.
    band
        The band, from 1.
    nodata
        A stored value, or a list of them, in place of the raster's own nodata. NaN, alone or in
        the list, says that every other value is data, even if it looks like a code.
    crs
        The CRS of a raster that has none.
    mask, mask_classes
        A raster on any grid, and its values where pixels count, such as those of forest. A mask
        of 0 and 1 needs no classes, and neither does a frame of polygons.
    add_stats
        Functions of a polygon's masked array, by column label, as in rasterstats.
    executor
        Where tiles are read; by default on this machine's cores.

    Returns
    -------
    The areas with ``<name>_<stat>``, a column for each bin or class, and ``<name>_cover``, the
    share of the polygon, or of its part in the mask, that has data.
    """
    request = Request(stats, add_stats, bins, closed, classes, unit)
    outlines = geometry.polygons(areas, "A zonal summary")
    check_class_numbers(len(areas), len(request.labels))
    source = open_raster(raster, band=band, nodata=nodata, crs=crs)
    mask = open_mask(mask, mask_classes, source)
    sources = [source] if mask is None else [source, mask]
    check_crs(sources, outlines)
    name = frames.check_prefix(source.name if name is None else name)
    zones, on_raster = place_zones(areas, outlines, source)
    whole = [*request.whole_polygon, *request.add_stats]
    if whole:
        _check_whole(areas, zones, whole, fractional)

    totals = Totals(
        no_moments(len(areas)), {}, np.zeros((len(areas), len(STATES))) if mask else None
    )
    reading = Reading(sources, executor)
    by_overlap = (zones.pixels < 1 - 1e-9) | fractional
    stream(source, mask, zones, (on_raster > 0) & ~by_overlap, False, request, totals, reading)
    by_overlap |= (totals.moments[:, INSIDE] == 0) & (on_raster > 0.5)
    stream(source, mask, zones, (on_raster > 0) & by_overlap, True, request, totals, reading)
    reading.check_codes([*request.classes, *((mask and mask.classes) or ())])

    moments = totals.moments
    has_data = moments[:, COUNT] > 0
    found = _statistics(moments)
    if whole:
        found |= whole_polygon.whole_polygon_stats(
            source, mask, zones, has_data, by_overlap, request, reading
        )
    columns = {label: found[label] for label in [*request.stats, *request.add_stats]}
    labels: Mapping[Any, str] = request.labels
    if request.all_classes:
        labels = {value: value_label(value) for value in sorted(totals.slots)}
    divisor = np.where(has_data, moments[:, AREA] if request.unit == "share" else 1, np.nan)
    columns |= {label: totals.slots.get(key, 0) / divisor for key, label in labels.items()}

    wanted, unwanted = moments[:, INSIDE], np.zeros(len(areas), bool)
    if totals.masked is not None:
        out, unwanted = left_out(areas, mask, totals.masked)
        wanted = wanted - on_raster * out  # what is off the raster may all be in the mask
    cover = np.minimum(on_raster * moments[:, COUNT] / np.where(has_data, wanted, 1), 1)
    names = " with ".join(source.name for source in sources)
    check_cover(areas, on_raster, np.where(unwanted, 1, cover), names, name)
    columns["cover"] = np.where(unwanted, np.nan, cover)
    return frames.append(areas, {f"{name}_{label}": values for label, values in columns.items()})


def _check_whole(areas: pd.DataFrame, zones: Zones, stats: list[str], fractional: bool) -> None:
    if fractional:
        raise InputError(f"{listing(stats)} cannot be computed with fractional pixels.")
    large = whole_polygon.windows(zones)[1].prod(axis=1) > whole_polygon.MOST_PIXELS
    if large.any():
        raise InputError(
            f"{listing(stats)} needs all of a polygon's pixels in memory, and "
            f"{frames.name_rows(areas, large)} span more than {whole_polygon.MOST_PIXELS:,}. "
            "Use bins=, which works at any size, or a coarser raster."
        )


def _statistics(moments: np.ndarray) -> dict[str, np.ndarray]:
    known = np.where(moments[:, [COUNT]] > 0, moments, np.nan).T
    return {
        "count": moments[:, COUNT],
        "sum": known[SUM],
        "mean": known[SUM] / known[COUNT],
        "std": np.sqrt(known[SQUARES] / known[COUNT]),
        "min": known[MIN],
        "max": known[MAX],
        "range": known[MAX] - known[MIN],
    }
