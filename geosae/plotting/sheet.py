"""The areas as they are drawn, and the layers that every kind of map is made of."""

from functools import cached_property
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geosae.crs import wrap_of
from geosae.errors import InputError, warn
from geosae.inputs import frames, geometry, longitudes
from geosae.inputs.ids import id_column
from geosae.plotting import projection
from geosae.plotting.canvas import FAINT, INK, Entry, inches_of
from geosae.plotting.scales import NO_VALUE_COLOUR, NO_VALUE_LABEL, Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DARK = 0.47  # the brightness below which lines on a colour are light
HATCH, NO_VALUE_HATCH = "/////", "xxxxxx"
SWATCHES = {"labelspacing": 0.25, "handlelength": 1.8, "handleheight": 1.2}
_drawn_in: "WeakKeyDictionary[Axes, Any]" = WeakKeyDictionary()


class Sheet:
    """The outlines in the plane of the map. One sheet can be drawn on many axes."""

    def __init__(
        self, areas: pd.DataFrame, crs: Any = None, regions: Any = None, ax: Any = None
    ) -> None:
        outlines = geometry.polygons(areas, "A map")
        if (hidden := geometry.repeated_outlines(outlines)).any():
            warn(
                f"{frames.name_rows(areas, hidden)} are hidden under a later row with the same "
                "outline. If the table has several periods, map one at a time."
            )
        in_use = _crs_in_use(ax, outlines.crs)
        self.crs = projection.drawing_crs(outlines, in_use if crs is None else crs)
        shapes = np.asarray(projection.projected(outlines, self.crs).values)
        if in_use is None:
            shapes = longitudes.gathered(shapes, wrap_of(self.crs))
        else:
            shapes = _in_view(shapes, self.crs, ax.get_xlim())
        self.outlines = gpd.GeoSeries(shapes, crs=self.crs)
        self.bounds = self.outlines.total_bounds
        self.borders = None if regions is None else self._borders(areas, regions)

    @property
    def aspect(self) -> float:
        """The length of a unit of y on paper over that of a unit of x."""
        if self.crs is None or not self.crs.is_geographic:
            return 1.0
        return float(1 / np.cos(np.radians(self.bounds[[1, 3]].mean())))

    @property
    def shape(self) -> float:
        """The map's height over its width."""
        west, south, east, north = self.bounds
        return float((north - south) / (east - west)) * self.aspect

    def figure_size(self) -> tuple[float, float]:
        """Inches for one map, with room for a title, a legend and a scale bar."""
        width = min(8.2, 7 / self.shape)
        return max(width + 1.8, 5.5), max(width * self.shape + 0.9, 3.2)

    def width_on(self, ax: "Axes") -> float:
        """About how many inches wide the map will be."""
        width, height = inches_of(ax)
        return 1.1 * min(width, height / self.shape)

    def line_width(self, inches: float = 8.2) -> float:
        """Points for the areas' borders, on a map of this width."""
        across = inches * (self.shape / len(self.outlines)) ** 0.5
        return float(np.clip(1.5 * across, 0.08, 0.5))

    def fill(self, ax: "Axes", codes: np.ndarray, colours: list[str], inches: float = 8.2) -> None:
        """Each area in the colour of its class, and those of class −1 as having no value."""
        if (known := codes >= 0).any():
            faces = np.array(colours)[codes[known]]
            edges = line_colours(colours)[codes[known]]
            self._add(ax, known, fc=faces, ec=edges, linewidth=self.line_width(inches))
        self.blank(ax, ~known, inches)

    def blank(self, ax: "Axes", chosen: np.ndarray, inches: float = 8.2, **style: Any) -> None:
        if chosen.any():
            style |= {"hatch": NO_VALUE_HATCH, "linewidth": self.line_width(inches)}
            thin_hatch(self._add(ax, chosen, fc=NO_VALUE_COLOUR, ec="#808080", **style), 0.3)

    def hatch(self, ax: "Axes", chosen: np.ndarray, scale: Scale, **style: Any) -> None:
        """Dark lines on the light colours, and light ones on the dark."""
        dark = np.append(is_dark(scale.colours), False)[scale.codes]
        for rows, ink in (chosen & ~dark, INK), (chosen & dark, "white"):
            if rows.any():
                layer = self._add(ax, rows, fc="none", ec=ink, linewidth=0, hatch=HATCH, **style)
                thin_hatch(layer, 0.5)

    def finish(self, ax: "Axes", inches: float = 8.2, **style: Any) -> None:
        """The regions' borders on top, true shapes and no axes."""
        from matplotlib.collections import LineCollection

        if self.borders is not None:
            width = float(np.clip(inches / 10, 0.45, 0.8))
            for colour, points in ("#ffffffb0", 2.2 * width), (INK, width):
                lines = LineCollection(self.borders, colors=colour, linewidths=points)
                lines.set(**style | {"zorder": style.get("zorder", 1) + 0.5}, joinstyle="round")
                ax.add_collection(lines, autolim=False)
        if "transform" not in style:
            ax.update_datalim(self.bounds.reshape(2, 2))
        ax.margins(0.01)
        if ax.get_aspect() == "auto":
            ax.set_aspect(self.aspect)
        ax.set_axis_off()
        _drawn_in[ax] = self.crs

    def scale_bar(self, ax: "Axes") -> None:
        """Under the map, if one length is true of all of it."""
        from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

        if (metres := projection.ground_metres(self.crs, self.bounds)) is None:
            return
        most = (self.bounds[2] - self.bounds[0]) * metres * (0.2 if self.shape < 1.5 else 0.4)
        power = 10 ** np.floor(np.log10(most))
        length = power * max(step for step in (1, 2, 5) if step * power <= most * (1 + 1e-9))
        bar = AnchoredSizeBar(
            ax.transData,
            length / metres,
            f"{length / 1000:,.0f} km" if length >= 1000 else f"{length:g} m",
            "upper left",
            bbox_to_anchor=(0.01, 0),
            bbox_transform=ax.transAxes,
            borderpad=0,
            pad=0.4,
            sep=3,
            frameon=False,
            color=FAINT,
            fontproperties={"size": 8},
        )
        bar.set_clip_on(False)
        ax.add_artist(bar)

    @cached_property
    def _paths(self) -> list[Any]:
        """A path for each area. Holes run against their shells, which keeps them empty."""
        from matplotlib.path import Path

        shapes = shapely.orient_polygons(np.asarray(self.outlines.values))
        parts, area = shapely.get_parts(shapes, return_index=True)
        rings, part = shapely.get_rings(parts, return_index=True)
        points, ring = shapely.get_coordinates(rings, return_index=True)
        steps = np.full(len(points), Path.LINETO)
        starts = np.flatnonzero(np.diff(ring, prepend=-1))
        steps[starts], steps[starts - 1] = Path.MOVETO, Path.CLOSEPOLY
        cuts = np.searchsorted(area[part[ring]], np.arange(1, len(shapes)))
        return list(map(Path, np.split(points, cuts), np.split(steps, cuts)))

    def _add(self, ax: "Axes", chosen: np.ndarray, fc: Any, ec: Any, **style: Any) -> Any:
        from matplotlib.collections import PathCollection

        paths = [self._paths[row] for row in np.flatnonzero(chosen)]
        layer = PathCollection(paths, facecolors=fc, edgecolors=ec, **style)
        return ax.add_collection(layer, autolim=False)

    def _borders(self, areas: pd.DataFrame, regions: Any) -> list[np.ndarray]:
        if isinstance(regions, gpd.GeoSeries):
            regions = gpd.GeoDataFrame(geometry=regions)
        if isinstance(regions, gpd.GeoDataFrame):
            given = geometry.polygons(regions, "regions=")
            shapes = np.asarray(projection.projected(given, self.crs, "regions").values)
            shapes = _in_view(shapes, self.crs, self.bounds[::2])
            if not shapely.intersects(shapes, shapely.box(*self.bounds)).any():
                raise InputError("None of the regions is on the map. Check both layers' CRS.")
        else:
            codes, names = pd.factorize(id_column(areas, regions, "areas"))
            frames.refuse(areas, codes < 0, f"{regions!r} is empty", "Give each area a region.")
            valid = shapely.make_valid(np.asarray(self.outlines.values))
            shapes = np.array([shapely.union_all(valid[codes == at]) for at in range(len(names))])
            hair = np.ptp(self.bounds.reshape(2, 2), axis=0).max() / 1e4
            for grown in hair, -hair:  # closes the slivers between imperfect outlines
                shapes = shapely.buffer(shapes, grown, join_style="mitre")
        rings = shapely.get_rings(shapely.get_parts(shapes))
        return [shapely.get_coordinates(ring) for ring in rings]


def _crs_in_use(ax: Any, own: Any) -> Any:
    """That of an earlier map on the axes, or the areas' own if the user has begun on them."""
    if own is None or not hasattr(ax, "has_data"):
        return None
    for other in ax, *ax.get_shared_x_axes().get_siblings(ax):
        if other.has_data():
            return _drawn_in.get(other) or own
    return None if ax.get_autoscale_on() else own


def _in_view(shapes: np.ndarray, crs: Any, limits: Any) -> np.ndarray:
    """With the longitudes that are shown, unless those are most of the world's."""
    wrap = wrap_of(crs)
    if wrap is None or np.ptp(limits) > longitudes.WORLD_WIDE * wrap.turn:
        return shapes
    return longitudes.wrapped(shapes, wrap, float(np.mean(limits)))


def is_dark(colours: list[str]) -> np.ndarray:
    from matplotlib.colors import to_rgba_array

    return to_rgba_array(colours)[:, :3] @ [0.299, 0.587, 0.114] < DARK


def line_colours(colours: list[str]) -> np.ndarray:
    """For each colour, a border that shows on it."""
    return np.where(is_dark(colours), "#ffffff90", "#00000058")


def swatch(colour: str, **style: Any) -> Any:
    from matplotlib.patches import Patch

    patch = Patch(facecolor=colour, edgecolor="#808080", linewidth=0.4)
    patch.set(**style)
    thin_hatch(patch, 0.4)
    return patch


def class_entries(scale: Scale, **style: Any) -> list[Entry]:
    """For a legend: the highest class first, and no value last if any area has none."""
    pairs = zip(scale.colours, scale.labels, strict=True)
    entries = [(swatch(colour, **style), label) for colour, label in pairs]
    entries = entries if scale.breaks is None else entries[::-1]
    return entries + [no_value_entry()] * bool((scale.codes < 0).any())


def no_value_entry() -> Entry:
    return swatch(NO_VALUE_COLOUR, hatch=NO_VALUE_HATCH), NO_VALUE_LABEL


def hatch_entry(limit: float, some_unknown: bool) -> Entry:
    label = f"CV over {limit:g}%" + "\nor unknown" * bool(some_unknown)
    return swatch("white", hatch=HATCH, edgecolor=INK), label


def thin_hatch(artist: Any, points: float) -> None:
    if hasattr(artist, "set_hatch_linewidth"):  # from matplotlib 3.10
        artist.set_hatch_linewidth(points)
