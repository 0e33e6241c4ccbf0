"""Reading one grid's values at the pixel centres of another."""

from functools import lru_cache

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from geosae.compiled import compiled
from geosae.errors import InputError
from geosae.rasters.grid import Grid, same_crs

# How far, in pixels of the source, an interpolated position may be from the exact one.
POSITION_ERROR = 1e-5


@lru_cache
def _transformer(source: str, target: str) -> Transformer:
    try:
        return Transformer.from_crs(source, target, always_xy=True)
    except ProjError:
        names = " and ".join(CRS(crs).name for crs in (source, target))
        raise InputError(
            f"The rasters' CRSs, {names}, cannot be converted to each other."
        ) from None


def locate(window: Grid, source: Grid) -> tuple[np.ndarray, int]:
    """Where a lattice of the window's centres lies in the source, as (column, row), and its step.

    Projections are smooth, so the centres in between can be interpolated.
    """
    border = _places(window, source, *_border(window.height, window.width))[:, 0]
    t, wrap = source.transform, source.wrap
    turn = 0 if wrap is None or t.b or t.d else wrap.turn / abs(t.a)
    on_one_side = turn and (np.abs(np.diff(border)) < turn / 2).all()
    steps = [64, 32, 16, 8, 4, 2, 1]
    if turn:  # nodes that are half a turn apart would seem to run backwards
        middle = np.array([window.height, window.width]) // 2
        near = _places(window, source, *(middle + np.array([[0, 0], [0, 1], [1, 0]])).T)[:, 0]
        pace = np.abs((near - near[0] + turn / 2) % turn - turn / 2).max()
        steps = [step for step in steps if step == 1 or step * pace < turn / 8]
    for step in steps:
        shape = window.height // step + 3, window.width // step + 3
        places = _places(window, source, *np.indices(shape).reshape(2, -1) * step)
        places = places.reshape(*shape, 2)
        # The lattice may cross the edge of a world map where the window itself does not.
        if on_one_side and step > 1 and not np.isnan(places).any():
            places[..., 0] = np.unwrap(np.unwrap(places[..., 0], period=turn, axis=0), period=turn)
        bend = sum(np.abs(np.diff(places, 2, axis)).max() for axis in (0, 1))
        if bend / 8 < POSITION_ERROR:
            break
    return places, step


def _border(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns along the outermost centres, in order round the window."""
    corners = np.array([[0, 0], [0, 1], [1, 1], [1, 0], [0, 0]]) * [height - 1, width - 1]
    rows, columns = np.linspace(corners[:-1], corners[1:], 32, axis=1).reshape(-1, 2).T
    return rows, columns


def _places(window: Grid, source: Grid, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    xy = window.to_map(np.column_stack([columns, rows]) + 0.5)
    if not same_crs(window.crs, source.crs):
        xy = np.column_stack(_transformer(window.crs, source.crs).transform(*xy.T))
    return source.find(xy)


@compiled
def sample(
    values: np.ndarray,
    valid: np.ndarray,
    places: np.ndarray,
    step: int,
    bilinear: bool,
    result: np.ndarray,
) -> None:
    """Fill in ``result`` wherever the pixel under a centre has data.

    Bilinear weights are shared among those of the four nearest pixels that have data.
    """
    height, width = values.shape
    line = np.empty(places.shape[1:])
    for row in range(result.shape[0]):
        node, down = row // step, row % step / step
        for at in range(len(line)):
            for axis in range(2):
                above, below = places[node, at, axis], places[node + 1, at, axis]
                line[at, axis] = above + down * (below - above)
        node, beyond = 0, 0
        for column in range(result.shape[1]):
            across = beyond / step
            # The nudge puts a centre that is exactly on a boundary always on the same side.
            x = line[node, 0] + across * (line[node + 1, 0] - line[node, 0]) + 1e-8
            y = line[node, 1] + across * (line[node + 1, 1] - line[node, 1]) + 1e-8
            node, beyond = (node + 1, 0) if beyond + 1 == step else (node, beyond + 1)
            if not (0 <= x < width and 0 <= y < height and valid[int(y), int(x)]):
                continue
            nearest = np.float64(values[int(y), int(x)])
            if bilinear:
                x, y = x + 0.5 - 1e-8, y + 0.5 - 1e-8
                east, south = int(x), int(y)
                total = weights = 0.0
                for i in range(max(south - 1, 0), min(south + 1, height)):
                    for j in range(max(east - 1, 0), min(east + 1, width)):
                        if valid[i, j]:
                            weight = (1 - abs(y - 1 - i)) * (1 - abs(x - 1 - j))
                            total += weight * (values[i, j] - nearest)  # level ground stays exact
                            weights += weight
                nearest += total / weights
            result[row, column] = nearest
