"""The ways in which a layer across the 180th meridian comes."""

import numpy as np
import shapely
from affine import Affine
from pyproj import Geod

from common import layer, write_raster

FIJI = shapely.box(179.5, -17, 180.5, -16.5)
ROBINSON, SINUSOIDAL = "ESRI:54030", "+proj=sinu +R=6371007.181 +units=m"


def turned(shapes, degrees):
    return shapely.transform(shapes, lambda xy: xy + np.array([degrees, 0]))


def torn(shapes, west=-180):
    """As ``to_crs`` leaves them: each vertex is renumbered by itself."""
    return shapely.transform(
        shapes, lambda xy: np.column_stack([(xy[:, 0] - west) % 360 + west, xy[:, 1]])
    )


def split(shape):
    if shape.geom_type == "Point":
        return torn(shape)
    sides = shapely.intersection([shape, turned(shape, -360)], shapely.box(-180, -90, 180, 90))
    parts = shapely.get_parts(sides)
    return shapely.multipolygons(parts[shapely.area(parts) > 0])


def spelt(shapes, spelling, **columns):
    """Shapes in longitudes from 0 to 360 as a layer: in a CRS, or in a way and perhaps a CRS."""
    way, crs = spelling if isinstance(spelling, tuple) else (spelling, 4326)
    if way not in WAYS:
        way, crs = "0 to 360", way
    shapes = np.array(shapes)
    if crs == 4326:
        return layer(WAYS[way](shapes), crs, **columns)
    shapes = WAYS[way](shapely.segmentize(shapes, 0.02))  # so that the edges are the same lines
    shapes = shapely.segmentize(shapes, 0.02) if way == "split" else shapes
    return layer(shapes, 4326, **columns).to_crs(crs)


WAYS = {
    "0 to 360": lambda shapes: shapes,
    "past -180": lambda shapes: turned(shapes, -360),
    "torn": torn,
    "split": lambda shapes: [split(shape) for shape in shapes],
}
SPELLINGS = [
    *WAYS,
    *(3832, 3460, 32760, 32701, 3031),
    *((way, crs) for way in ("torn", "split") for crs in (3857, 6933, ROBINSON)),
    ("split", 3832),
    ("split", 3460),
]


def hectares(shape):
    """On the ellipsoid, for edges that are straight in degrees."""
    dense = shapely.orient_polygons(shape.segmentize(0.01))
    return Geod(ellps="WGS84").geometry_area_perimeter(dense)[0] / 1e4


def world(path, west=-180, east=None, pixel=0.25, north=-10, south=-20):
    """A raster in degrees whose values say where they are: see ``value_at``."""
    east = west + 360 if east is None else east
    x, y = np.meshgrid(
        np.arange(west + pixel / 2, east, pixel), np.arange(north - pixel / 2, south, -pixel)
    )
    grid = Affine(pixel, 0, west, 0, -pixel, north)
    return write_raster(path, value_at(x, y), transform=grid, crs=4326)


def value_at(x, y):
    return x % 360 + 1000 * np.abs(y)
