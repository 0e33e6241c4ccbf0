"""How loops are compiled."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, release the GIL, and keep the machine code on disk if possible."""
    # "reassoc" lets sums run in vector lanes. It assumes nothing about NaN or infinity.
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc"}}
    try:
        loop: Any = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return numba.njit(**options)(function)
    # numba has no public way to go on when its cache is on a full disk, or over a quota.
    if save := getattr(getattr(loop, "_cache", None), "save_overload", None):
        loop._cache.save_overload = partial(_if_room, save)
    return loop


def _if_room(save: Callable[..., None], *arguments: Any) -> None:
    with suppress(OSError):
        save(*arguments)
