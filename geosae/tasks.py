"""Independent work on threads or on a user's executor, with a progress bar."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from geosae.errors import InputError

Task = TypeVar("Task")
Result = TypeVar("Result")

QUIET_SECONDS = 2.0
# Each thread holds a raster tile, so this also bounds memory on a large machine.
MOST_THREADS = 8
# Enough to keep a cluster busy, and few enough that their outlines and results stay small.
MOST_PENDING = 256


def progress_bar(label: str, unit: str, total: int | None = None) -> tqdm:
    """A bar that appears after a short wait, in a terminal or a notebook but not in a log."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=label, unit=unit, total=total, delay=QUIET_SECONDS, leave=False, disable=not watched
    )


@contextmanager
def local_threads(most: int = MOST_THREADS) -> Iterator[Executor]:
    """A pool that drops its waiting tasks when the block is left, as on Ctrl-C."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(min(most, cores or 1), thread_name_prefix="geosae")
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def run_tasks(
    work: Callable[[Task], Result],
    tasks: Iterable[Task],
    *,
    total: int,
    label: str,
    unit: str,
    executor: Executor | None,
) -> Generator[Result, None, None]:
    """Yield ``work(task)`` in the tasks' order, so that sums do not depend on the workers."""
    if executor is not None and hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            f"executor= takes a concurrent.futures.Executor, not {type(executor).__name__}."
        )
    pending: deque[Future[Result]] = deque()
    with ExitStack() as stack:
        pool = executor or stack.enter_context(local_threads())
        bar = stack.enter_context(progress_bar(label, unit, total))
        try:
            for task in tasks:
                pending.append(pool.submit(work, task))
                while pending and (len(pending) >= MOST_PENDING or pending[0].done()):
                    yield pending.popleft().result()
                    bar.update()
            while pending:
                yield pending.popleft().result()
                bar.update()
        finally:
            for future in pending:
                future.cancel()


@cache
def _blas_libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS has to be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """Holds BLAS to one thread while any fit runs.

    A fit makes thousands of small BLAS calls, where more threads only get in each other's way.
    The limit is process-wide, so the last fit to finish is the one that lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = _blas_libraries().limit(limits=1)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


serial_blas = _SerialBlas()
