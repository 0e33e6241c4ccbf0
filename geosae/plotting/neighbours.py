"""The map of the neighbour graph."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geosae.neighbours.graph import find_islands
from geosae.neighbours.matrix import weights_matrix
from geosae.plotting import canvas, projection
from geosae.plotting.sheet import Sheet, swatch

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LAND, LINK, APART, ISLAND = "#f4f3ee", "#0072b2", "#f0c65a", "#d55e00"


def neighbours(
    areas: pd.DataFrame,
    weights: Any = "queen",
    *,
    islands: str = "keep",
    ax: "Axes | None" = None,
    title: str | None = None,
    regions: Any = None,
    scale_bar: bool = True,
    crs: Any = None,
) -> "Axes":
    """Map the links between neighbours. Islands are ringed, and groups that are cut off tinted.

    Parameters
    ----------
    weights, islands
        As in ``.sae.sfh``. A link is drawn if either of its areas counts the other.
    ax, title, regions, scale_bar, crs
        As in ``.sae.map``.
    """
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    sheet = Sheet(areas, crs, regions, ax)
    links = weights_matrix(areas, weights, islands)
    alone = find_islands(links)
    group = connected_components(links, directed=False)[1]
    apart = (group != np.bincount(group).argmax()) & ~alone
    pairs = np.column_stack(sparse.triu(links + links.T).nonzero())
    points = shapely.get_coordinates(shapely.point_on_surface(sheet.outlines.values))

    ax = canvas.axes_for(ax, sheet.figure_size(), "compressed")
    sheet.fill(ax, apart + 2 * alone, [LAND, APART, ISLAND], sheet.width_on(ax))
    width = 1.8 * sheet.line_width(sheet.width_on(ax))
    lines = projection.lines_between(points, pairs, sheet.crs)
    ax.add_collection(LineCollection(lines, colors=LINK, linewidths=width))
    x, y = points[~alone].T
    ax.scatter(x, y, s=(3 * width) ** 2, color=LINK, linewidths=0, zorder=2)
    entries = [(Line2D([], [], color=LINK, linewidth=1), _counted(len(pairs), "link"))]
    if apart.any():
        entries.append((swatch(APART), f"{apart.sum():,} areas cut off\nfrom the rest"))
    ring: Any = {"marker": "o", "markersize": 11, "markerfacecolor": "none", "color": ISLAND}
    ring |= {"markeredgewidth": 1.4, "linestyle": "none"}
    (rings,) = ax.plot(*points[alone].T, zorder=3, clip_on=not alone.any(), **ring)
    entries.append((rings, _counted(int(alone.sum()), "island")))
    sheet.finish(ax)
    if scale_bar:
        sheet.scale_bar(ax)
    canvas.add_legend(ax, entries, labelspacing=0.9)
    default = f"{weights.capitalize()} neighbours" if isinstance(weights, str) else "Neighbours"
    canvas.set_title(ax, default if title is None else title)
    return ax


def _counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}" if count else f"No {thing}s"
