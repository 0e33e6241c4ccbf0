"""Rasters that are computed from others as they are read, and never written."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from pyproj import CRS

from geosae.errors import InputError, check_choice, warn
from geosae.rasters.request import number_list
from geosae.rasters.sources import Pixels, Source, open_stack


@dataclass(frozen=True, repr=False)
class CanopyHeight(Source):
    surface: Source
    terrain: Source
    land_cover: Source | None
    water: tuple[float, ...]
    cap: float
    resampling: str

    def __repr__(self) -> str:
        return f"<canopy height: {self.surface.name} minus {self.terrain.name}>"

    def cut(self, row: int, column: int, height: int, width: int) -> Pixels:
        window = self.grid.part(row, column, height, width)
        surface, valid = self.surface.cut(row, column, height, width)
        terrain, has_terrain = self.terrain.read(window, self.resampling == "bilinear")
        valid &= has_terrain
        canopy = np.subtract(surface, terrain, out=np.zeros(valid.shape), where=valid, dtype=float)
        valid &= canopy <= self.cap
        if self.land_cover is not None:
            classes, has_class = self.land_cover.read(window)
            valid &= has_class & ~np.isin(classes, self.water)
        return np.maximum(canopy, 0, out=canopy), valid


def canopy_height(
    surface: Any,
    terrain: Any,
    *,
    land_cover: Any = None,
    water: float | Iterable[float] = 11,
    cap: float | None = 35,
    resampling: str = "bilinear",
    nodata: float | Mapping[str, float] | None = None,
) -> Source:
    """A canopy height model for :func:`geosae.zonal`, after Cao et al. (2022).

    Height is the surface minus the terrain, on the surface's grid, and zero where that is
    negative. A pixel has no data if any input has none.

    Parameters
    ----------
    surface, terrain
        Paths, or lists of tiles, with heights in the same unit. Grid and CRS may differ.
    land_cover
        A class raster on any grid. Pixels of the ``water`` classes are dropped; the default
        is open water in the US National Land Cover Database.
    cap
        Greater heights are dropped as faults. None keeps them.
    resampling
        How the terrain is read on another grid: ``"bilinear"`` or ``"nearest"``.
    nodata
        In place of the files' nodata values: one number for all, or a mapping such as
        ``{"terrain": -9999}``.
    """
    given = {"surface": surface, "terrain": terrain}
    found = open_stack(given if land_cover is None else given | {"land_cover": land_cover}, nodata)
    top, ground, cover = found["surface"], found["terrain"], found.get("land_cover")
    for other in filter(None, (ground, cover)):
        if (other.grid.crs is None) != (top.grid.crs is None):
            raise InputError(f"Only one of the rasters {top.name} and {other.name} has a CRS.")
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
    both = has_top & has_ground
    if both.sum() >= 100 and np.median(top[both].astype(float) - ground[both]) < -1:
        warn(
            f"In its middle, the surface {surface.name} lies mostly below the terrain "
            f"{terrain.name}. Are they swapped, or in different units or vertical datums?"
        )
