"""Rasters that are computed from others as they are read, and never written."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from pyproj import CRS

from geosae.errors import InputError, check_choice, warn
from geosae.inputs import codes
from geosae.rasters.nodata import Nodata, Watch
from geosae.rasters.pixels import Pixels, Source, Stored
from geosae.rasters.reading import check_crs
from geosae.rasters.request import number_list
from geosae.rasters.sources import open_stack


@dataclass(frozen=True, repr=False, eq=False)
class CanopyHeight(Source):
    surface: Source
    terrain: Source
    land_cover: Source | None
    water: tuple[float, ...]
    cap: float
    resampling: str

    def __repr__(self) -> str:
        return f"<canopy height: {self.surface.name} minus {self.terrain.name}>"

    def inputs(self) -> list[Stored]:
        sources = filter(None, (self.surface, self.terrain, self.land_cover))
        return [raster for source in sources for raster in source.inputs()]

    def cut(
        self, row: int, column: int, height: int, width: int, watch: Watch | None = None
    ) -> Pixels:
        window = self.grid.part(row, column, height, width)
        valid = np.ones((height, width), bool)
        if self.land_cover is not None:
            classes, valid = self.land_cover.read(window, watch=watch)
            valid &= ~np.isin(classes, self.water)
            watch = watch and watch.only(valid)
        surface, has_surface = self.surface.cut(row, column, height, width, watch)
        terrain, has_terrain = self.terrain.read(window, self.resampling == "bilinear", watch)
        valid &= has_surface & has_terrain
        canopy = np.subtract(surface, terrain, out=np.zeros(valid.shape), where=valid, dtype=float)
        valid &= canopy <= self.cap
        return np.maximum(canopy, 0, out=canopy), valid


def canopy_height(
    surface: Any,
    terrain: Any,
    *,
    land_cover: Any = None,
    water: float | Iterable[float] = 11,
    cap: float | None = 35,
    resampling: str = "bilinear",
    nodata: Nodata | Mapping[str, Nodata] | None = None,
    crs: Any = None,
) -> Source:
    """A canopy height model for :func:`geosae.zonal`, after Cao et al. (2022).

    Height is the surface minus the terrain, on the surface's grid, and zero where that is
    negative. A pixel has no data if any input has none.

    Parameters
    ----------
    surface, terrain
        Rasters with heights in the same unit. Grid and CRS may differ.
    land_cover
        A class raster on any grid. Pixels of the ``water`` classes are dropped; the default
        is open water in the US National Land Cover Database.
    cap
        Greater heights are dropped as faults. None keeps them.
    resampling
        How the terrain is read on another grid: ``"bilinear"`` or ``"nearest"``.
    nodata, crs
        As for :func:`geosae.zonal`: the same for all rasters, or a mapping such as
        ``{"terrain": -9999}``.
    """
    given = {"surface": surface, "terrain": terrain}
    given |= {} if land_cover is None else {"land_cover": land_cover}
    found = open_stack(given, nodata, crs)
    top, ground, cover = found["surface"], found["terrain"], found.get("land_cover")
    check_crs([*found.values()])
    if not isinstance(cap, Real | None):
        raise InputError(f"cap= takes a height or None, not {cap!r}.")
    _check_pair(top, ground)
    return CanopyHeight(
        name="height",
        grid=top.grid,
        block=top.block,
        surface=top,
        terrain=ground,
        land_cover=cover,
        water=tuple(number_list(water if isinstance(water, Iterable) else [water], "water")),
        cap=np.inf if cap is None else float(cap),
        resampling=check_choice("resampling", resampling, ("bilinear", "nearest")),
    )


def _check_pair(surface: Source, terrain: Source) -> None:
    """Other units or swapped files would give heights of 0, or too great, that look sound."""
    axes = [CRS(model.grid.crs).axis_info[2:] for model in (surface, terrain) if model.grid.crs]
    if len(units := {axis.unit_name for vertical in axes for axis in vertical}) > 1:
        raise InputError(
            f"The heights of {surface.name} and {terrain.name} are in different units "
            f"({', '.join(sorted(units))}). Convert one of them."
        )
    middle = surface.grid.part(
        surface.grid.height // 2 - 64, surface.grid.width // 2 - 64, 128, 128
    )
    (top, has_top), (ground, has_ground) = surface.read(middle), terrain.read(middle)
    both = has_top & has_ground & ~codes.usual(top) & ~codes.usual(ground)
    if both.sum() >= 100 and np.median(top[both].astype(float) - ground[both]) < -1:
        warn(
            f"In its middle, the surface {surface.name} lies mostly below the terrain "
            f"{terrain.name}. Are they swapped, or in different units or vertical datums?"
        )
