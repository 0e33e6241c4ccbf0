"""A pass over some rasters on threads or workers, and the checks that every pass makes."""

from collections.abc import Callable, Collection, Generator, Iterable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from itertools import product
from typing import Any, TypeVar

import numpy as np

from geosae.errors import InputError, listing, warn
from geosae.rasters.nodata import DENSE, Seen, Tallies, Watch
from geosae.rasters.pixels import Source, Stored
from geosae.rasters.settings import Settings
from geosae.tasks import run_tasks

Task = TypeVar("Task")
Result = TypeVar("Result")

# A suspect code is compared with windows of this side: round it, and so many each way elsewhere.
SIDE, WINDOWS = 256, 4
ELSEWHERE = "Where there is no such option, geosae.open_raster takes it."


class Reading:
    """Runs the tasks, gathers what they saw of the stored values, and judges that at the end."""

    def __init__(self, sources: Sequence[Source], executor: Executor | None) -> None:
        self.name = sources[0].name
        self.inputs = {raster.key: raster for source in sources for raster in source.inputs()}
        local = any(raster.local for raster in self.inputs.values())
        self.executor = None if local and not isinstance(executor, ThreadPoolExecutor) else executor
        self.seen: Tallies = {}

    def run(
        self,
        work: Callable[[Task, Tallies], Result],
        tasks: Iterable[Task],
        total: int,
        unit: str = "tile",
        threads: Executor | None = None,
    ) -> Generator[Result, None, None]:
        results = run_tasks(
            partial(_do, work, Settings.current()),
            tasks,
            total=total,
            label=f"Reading {self.name}",
            unit=unit,
            executor=threads if self.executor is None else self.executor,
        )
        with closing(results):
            for result, seen in results:
                for key, more in seen.items():
                    self.seen.setdefault(key, Seen()).add(more)
                yield result

    def check_codes(self, meant: Collection[float] = ()) -> None:
        """Refuse or warn of undeclared nodata. The values in ``meant`` were asked for by name."""
        for key, raster in self.inputs.items():
            if key in self.seen:
                _check_codes(raster, self.seen[key], meant)


def check_crs(sources: Sequence[Source], shapes: Any = None) -> None:
    """Rasters that are read together, or under some shapes, need a CRS if any of those has one."""
    lacking = [source.name for source in sources if source.grid.crs is None]
    if lacking and (len(lacking) < len(sources) or getattr(shapes, "crs", None) is not None):
        raise InputError(
            f"There is no CRS for the raster {listing(lacking)}. Give it with crs=. {ELSEWHERE}"
        )


def _do(
    work: Callable[[Task, Tallies], Result], settings: Settings, task: Task
) -> tuple[Result, Tallies]:
    seen: Tallies = {}
    with settings.applied():
        return work(task, seen), seen


def _check_codes(raster: Stored, used: Seen, meant: Collection[float]) -> None:
    places = [place for place in used.outside() if place[2] not in meant]
    found = [value for _, _, value in places]
    at_most = Seen(used.low, used.high, DENSE)
    if not found or (used.low < used.high and not at_most.suspects(found)[0]):
        return
    # A few plots or a small polygon do not show how far the raster's values reach.
    around = Seen(used.low, used.high)
    spread = (
        np.linspace(0, max(size - SIDE, 0), min(WINDOWS, -(-size // SIDE)), dtype=int).tolist()
        for size in (raster.grid.height, raster.grid.width)
    )
    near = [(row - SIDE // 2, column - SIDE // 2) for row, column, _ in places]
    watch = Watch(np.ones((SIDE, SIDE), bool), {raster.key: around})
    for row, column in [*near, *product(*spread)]:
        raster.cut(row, column, SIDE, SIDE, watch)
    found, sure = around.suspects(found)
    if not found:
        return
    declared = [*map(_spelt, raster.nodata)]
    message = (
        f"The raster {raster.name} holds {listing(map(_spelt, found), 8)}, which looks like a code "
        "for no data and is not declared as one. "
        f"{'Leave' if sure else 'If it is one, leave'} it out with "
        f"nodata={_as_list([*map(_spelt, found), *declared])}. If it is data, say so with "
        f"nodata={_as_list([*declared, 'np.nan'])}. {ELSEWHERE}"
    )
    if sure:
        raise InputError(message)
    warn(message)


def _spelt(value: float) -> str:
    return str(int(value)) if abs(value) < 2**65 and value == int(value) else f"{value:.7g}"


def _as_list(values: list[str]) -> str:
    return values[0] if len(values) == 1 else f"[{', '.join(values)}]"
