"""A raster or polygons that say which pixels of a raster count, such as those of forest."""

from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from rasterio.windows import Window

from geosae.errors import InputError, warn
from geosae.inputs import frames, geometry
from geosae.rasters.grid import Grid
from geosae.rasters.nodata import Watch
from geosae.rasters.pixels import Band, Pixels, Source, Stored, no_data, overlap
from geosae.rasters.placement import place_zones
from geosae.rasters.request import number_list
from geosae.rasters.runs import Edges, centre_runs
from geosae.rasters.sources import open_raster
from geosae.rasters.sums import painted
from geosae.rasters.zones import Tiling

# What a mask says of a pixel. It is BLANK where it has nodata, and OFF beyond its edges.
OFF, BLANK, OUT, IN = STATES = range(4)
YES = (1, 255)


@dataclass(frozen=True, repr=False, eq=False)
class Mask(Source):
    raster: Source
    classes: tuple[float, ...] | None

    def inputs(self) -> list[Stored]:
        return self.raster.inputs()

    def cut(
        self, row: int, column: int, height: int, width: int, watch: Watch | None = None
    ) -> Pixels:
        values, valid = self.raster.cut(row, column, height, width, watch)
        chosen = np.zeros(valid.shape, bool)
        for value in self.classes or YES:
            chosen |= values == (int(value) if float(value).is_integer() else value)
        if self.classes is None and watch is not None:
            other = values[valid & watch.used & ~chosen & (values != 0)]
            if len(other):
                raise InputError(
                    f"The mask {self.name} holds {other[0]:g}, and not just 0 and 1. Name the "
                    "values that count with mask_classes=."
                )
        states, on_mask = no_data(height, width)
        if shared := overlap(self.grid, row, column, height, width):
            on_mask[shared[1]] = True
        for rung in on_mask, valid, valid & chosen:
            states += rung
        return states, on_mask

    def states(self, window: Grid, watch: Watch | None = None) -> np.ndarray:
        """What the mask says at the centre of each pixel."""
        states, on_mask = self.read(window, watch=watch)
        return states if states.dtype == np.uint8 else np.where(on_mask, states, OFF).astype("u1")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Outlines(Band):
    """1 at the pixels whose centres are in some polygon, and 0 elsewhere."""

    edges: Edges

    def stored(self, window: Window) -> tuple[np.ndarray, list[np.ndarray]]:
        edges = self.edges._replace(origin=self.edges.origin - [window.col_off, window.row_off])
        runs = centre_runs(edges, window.height, window.width)
        return painted(runs, window.height, window.width).view(np.uint8), []


def open_mask(mask: Any, classes: Any, source: Source) -> Mask | None:
    polygons = isinstance(mask, pd.DataFrame | gpd.GeoSeries)
    if classes is not None and (mask is None or polygons):
        raise InputError("mask_classes= names values of a raster in mask=, and there is none.")
    if mask is None:
        return None
    if classes is not None:
        listed = [classes] if np.isscalar(classes) else classes
        classes = tuple(number_list(listed, "mask_classes").tolist())
    raster = _outlines(mask, source) if polygons else open_raster(mask)
    return Mask(raster.name, raster.grid, raster.block, raster, classes)


def _outlines(polygons: Any, source: Source) -> Outlines:
    frame = gpd.GeoDataFrame(geometry=polygons) if isinstance(polygons, gpd.GeoSeries) else polygons
    try:
        frames.check_frame(frame)
        zones, on_raster = place_zones(frame, geometry.polygons(frame, "A mask"), source)
    except InputError as error:
        raise InputError(f"The polygons of mask= cannot be used. {error}") from None
    edges = Tiling(zones, on_raster > 0, (source.grid.height, source.grid.width)).edges
    plain: dict[str, Any] = {"nodata": (), "scale": 1, "offset": 0, "trusted": True, "local": True}
    return Outlines("polygons", source.grid, source.block, edges=edges, **plain)


def left_out(areas: pd.DataFrame, mask: Mask, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each area's pixels by state, those masked out on purpose, and whether all of them are.

    A mask that says "no" by no value says it by nodata. In any other, nodata is a lack of data.
    """
    if not pixels[:, BLANK:].any():
        raise InputError(f"No area overlaps the mask {mask.name}. Check the CRS of both.")
    no = OUT if pixels[:, OUT].any() else BLANK
    wholly = (pixels[:, no] > 0) & ~np.delete(pixels, no, axis=1).any(axis=1)
    if wholly.any():
        warn(
            f"The mask {mask.name} leaves no pixel in {frames.name_rows(areas, wholly)}, so their "
            "values are empty."
        )
    return pixels[:, no], wholly
