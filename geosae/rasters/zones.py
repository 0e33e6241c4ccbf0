"""Polygons in a raster's pixel coordinates, and their edges by tile."""

from collections.abc import Iterator

import numpy as np
import shapely

from geosae.crs import Wrap
from geosae.inputs import longitudes
from geosae.rasters.grid import Grid
from geosae.rasters.runs import Edges


class Zones:
    """Each zone is measured from the corner of its own window of the grid, its ``origin``.

    rasterstats does the same, and following its arithmetic makes a pixel centre that lies on an
    outline round to the same side.
    """

    def __init__(self, shapes: np.ndarray, grid: Grid) -> None:
        self.grid, t = grid, grid.transform
        xy, zone = shapely.get_coordinates(shapes, return_index=True)
        if t.b or t.d:
            xy = grid.to_pixels(xy)
            first = np.searchsorted(zone, np.arange(len(shapes)))
            origin = np.floor(np.minimum.reduceat(xy, first))
            xy -= origin[zone]
        else:
            size, corner = np.array([t.a, t.e]), np.array([t.c, t.f])
            origin = np.floor((shapely.bounds(shapes).reshape(-1, 2, 2) - corner) / size).min(
                axis=1
            )
            xy = (-(origin * size + corner) / size)[zone] + xy * (1 / size)
        self.origin = origin.astype(np.int64)
        self.shapes = shapely.orient_polygons(shapely.set_coordinates(shapes.copy(), xy))
        self.pixels = shapely.area(self.shapes)

    def rolled(self) -> tuple[np.ndarray, np.ndarray]:
        """The shapes, and which of them were at both ends of a world grid and are now in one place.

        In those, the columns beyond one end of the grid stand for the columns at its other end.
        """
        shapes, t, width = self.shapes.copy(), self.grid.transform, self.grid.width
        rolled = np.zeros(len(shapes), bool)
        if self.grid.wrap is None or t.b or t.d:
            return shapes, rolled
        several = shapely.get_num_geometries(shapes) > 1
        for at in np.flatnonzero(several & (longitudes.widths(shapes) > width / 2)):
            west, north = -self.origin[at]
            frame = shapely.box(west, north, west + width, north + self.grid.height)
            parts = longitudes.polygons_in(shapely.make_valid(shapes[at]).intersection(frame))
            if len(parts) > 1:
                on_grid = shapely.multipolygons([parts])
                together = longitudes.gathered(on_grid, Wrap(west, width, 0, 0))
                if together is not on_grid:
                    shapes[at], rolled[at] = together[0], True
        return shapes, rolled

    def share_on_grid(self) -> np.ndarray:
        frames = np.hstack([-self.origin, [self.grid.width, self.grid.height] - self.origin])
        bounds = shapely.bounds(self.shapes)
        cut = ((bounds[:, :2] < frames[:, :2]) | (bounds[:, 2:] > frames[:, 2:])).any(axis=1)
        share = np.ones(len(self.shapes))
        inside = shapely.make_valid(self.shapes[cut])  # reprojection can make a ring cross itself
        inside = shapely.intersection(inside, shapely.box(*frames[cut].T))
        share[cut] = np.minimum(shapely.area(inside) / self.pixels[cut], 1)
        return share


class Tiling:
    """The tiles that some of the zones reach. Parts of one zone that lie far apart cost no more."""

    def __init__(self, zones: Zones, chosen: np.ndarray, shape: tuple[int, int]) -> None:
        self.grid, self.shape = zones.grid, shape
        parts, owner = shapely.get_parts(zones.shapes[chosen], return_index=True)
        self.zone = np.flatnonzero(chosen)[owner]
        rings, ring_part = shapely.get_rings(parts, return_index=True)
        xy, ring = shapely.get_coordinates(rings, return_index=True)
        starts = np.flatnonzero(ring[:-1] == ring[1:])
        # Level edges matter only to centres that lie on them, and rasterstats ignores a hole's.
        is_hole = np.diff(ring_part, prepend=-1) == 0
        starts = starts[~is_hole[ring[starts]] | (xy[starts, 1] != xy[starts + 1, 1])]
        part, origin = ring_part[ring[starts]], zones.origin[self.zone]
        self.edges = Edges(np.hstack([xy[starts], xy[starts + 1]]), origin[part], part)

        bounds = shapely.bounds(parts) + np.tile(origin, 2)
        extent, size = np.array([self.grid.width, self.grid.height]), np.array(shape[::-1])
        # The first tile that each part reaches and the one after its last, as (across, down).
        low, high = np.maximum(bounds[:, :2], 0), np.minimum(bounds[:, 2:], extent)
        self._first = (low // size).astype(np.int64)
        self._stop = np.where(high > low, np.ceil(high / size), 0).astype(np.int64)
        reached: set[tuple[int, int]] = set()
        for left, top, right, bottom in np.unique(np.hstack([self._first, self._stop]), axis=0):
            reached.update((d, a) for d in range(top, bottom) for a in range(left, right))
        self.tiles = sorted(reached)

    def __iter__(self) -> Iterator[tuple[int, Grid, Edges]]:
        """Each tile's first row, its grid, and the edges that bear on it."""
        height, width = self.shape
        y = self.edges.ends[:, [1, 3]] + self.edges.origin[:, [1]]
        highest, lowest = y.min(axis=1), y.max(axis=1)
        band, band_row = self.edges, None
        for down, across in self.tiles:
            row, column = down * height, across * width
            if row != band_row:
                band = self.edges.take(np.flatnonzero((highest <= row + height) & (lowest >= row)))
                band_row = row
            near = (self._first[:, 0] <= across) & (across < self._stop[:, 0])
            edges = band.take(np.flatnonzero(near[band.part]))
            size = min(height, self.grid.height - row), min(width, self.grid.width - column)
            edges = edges._replace(origin=edges.origin - [column, row])
            yield row, self.grid.part(row, column, *size), edges
