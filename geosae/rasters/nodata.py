"""Which stored values are data: those that no nodata value matches, and that are no stray code."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from geosae.compiled import compiled
from geosae.errors import InputError
from geosae.inputs import codes

Nodata = float | Iterable[float]

# Floating-point rasters mark empty pixels with about ±3.4e38, and often do not declare it.
LARGEST_VALUE = 3.4e38
# GDAL takes a floating-point value for nodata when their difference is below this of their sum.
TOLERANCE = 2 * float(np.finfo(np.float32).eps)
# Per cents and classes that began as bytes keep these codes in any type.
BYTE_CODES = (-128, 254, 255)
# Products such as MODIS's give several reasons for no data by the last values of their type.
LAST_VALUES = 8
# So many pixels leave no gap of this share of a code between it and themselves.
DENSE, GAP = 30, 0.1
CHUNK = 256


def nodata_values(nodata: Any) -> tuple[float, ...]:
    """The user's ``nodata=``. Whole numbers stay exact, for rasters of 64 bits."""
    several = isinstance(nodata, Iterable) and getattr(nodata, "ndim", 1) == 1
    listed = list(nodata) if several else [nodata]
    if isinstance(nodata, dict | bytes) or not all(isinstance(value, Real) for value in listed):
        raise InputError(f"nodata= takes a number or a list of numbers, not {nodata!r:.200}.")
    return tuple(int(value) if isinstance(value, Integral) else float(value) for value in listed)


def in_half_precision(nodata: tuple[float, ...]) -> tuple[float, ...]:
    """With what the values become in 16 bits, where −9999 is rounded to −10000 or cut to −9992."""
    found = list(nodata)
    for value in nodata:
        if abs(value) <= 65504:
            half = np.float16(value)
            cut = np.nextafter(half, np.float16(0)) if abs(float(half)) > abs(value) else half
            found += [float(half), float(cut)]
    return tuple(dict.fromkeys(found))


def is_data(values: np.ndarray, nodata: tuple[float, ...]) -> np.ndarray:
    if values.dtype.kind != "f":
        valid = np.ones(values.shape, bool)
        for value in nodata:
            if float(value).is_integer():
                valid &= values != int(value)
        return valid
    valid = np.abs(values) < LARGEST_VALUE
    for value in nodata:
        if abs(value) < LARGEST_VALUE:
            low, high = _matching(values.dtype.type(value))
            valid &= (values < low) | (values > high)
    return valid


def _matching(value: np.floating) -> list[np.floating]:
    """The least and greatest number of its type that a nodata value stands for."""
    ends = []
    for ratio in (1 - TOLERANCE) / (1 + TOLERANCE), (1 + TOLERANCE) / (1 - TOLERANCE):
        end = type(value)(float(value) * ratio)
        beyond = abs(float(end) - float(value)) >= TOLERANCE * abs(float(end) + float(value))
        ends.append(np.nextafter(end, value) if beyond else end)
    return sorted(ends, key=float)


@dataclass
class Seen:
    """The stored values of some pixels: the usual codes among them, and the range of the rest.

    A code within that range may be missed. What lies outside it does not depend on the tiling.
    """

    low: float = np.inf
    high: float = -np.inf
    count: int = 0
    places: dict[float, tuple[int, int, float]] = field(default_factory=dict)  # row, column, value

    def add(self, more: "Seen") -> None:
        self.low, self.high = min(self.low, more.low), max(self.high, more.high)
        self.count += more.count
        for code, place in more.places.items():
            self.places[code] = min(place, self.places.get(code, place))

    def outside(self) -> list[tuple[int, int, float]]:
        """The first pixel of each code that is beyond the other values."""
        return [at for at in self.places.values() if not self.low <= at[2] <= self.high]

    def suspects(self, found: list[float]) -> tuple[list[float], bool]:
        """Those of the codes that seem to be no measurements, and whether that is sure."""
        rest = [self.low, self.high] * min((self.count + 1) // 2, DENSE) * (self.low <= self.high)
        usual = [code for code in found if codes.usual(np.array([float(code)]))[0]]
        apart, sure = codes.suspects(np.array([*usual, *rest], float))
        far = {code for code, is_apart in zip(usual, apart, strict=False) if is_apart}
        return sorted(code for code in found if code in far or self._beyond(code)), sure

    def _beyond(self, code: float) -> bool:
        """What a raster's many pixels show, and a column's few values would not."""
        if self.low > self.high:
            return abs(code) >= 9999
        if code == -128 or 100 < code < 256:  # and not a mask of 0 and 255
            return self.low >= -100 * (code < 0) and 0 < self.high <= 100
        gap = max(self.low - code, code - self.high)
        return 999 <= abs(code) < codes.HUGE and self.count >= DENSE and gap > GAP * abs(code)


Tallies = dict[str, Seen]  # by the key of each raster


class Watch(NamedTuple):
    """Which pixels of a window count, and where to note what the rasters store in them."""

    used: np.ndarray
    seen: Tallies

    def only(self, chosen: np.ndarray) -> "Watch":
        return Watch(self.used & chosen, self.seen)

    def note(self, key: str, stored: np.ndarray, valid: np.ndarray, row: int, column: int) -> None:
        known, values = _codes(stored.dtype), stored.ravel()
        first = np.full(len(known), -1)
        seen = Seen(*_scan(values, (valid & self.used).ravel(), known, first))
        for code, at in zip(known[first >= 0].tolist(), first[first >= 0].tolist(), strict=True):
            down, across = divmod(at, stored.shape[1])
            seen.places[code] = row + down, column + across, values[at].item()
        self.seen.setdefault(key, Seen()).add(seen)


@cache
def _codes(dtype: np.dtype) -> np.ndarray:
    """In rising order. The two at the ends stand for all values beyond them."""
    known = [*codes.CODES, *codes.CODES.astype(np.float32), *BYTE_CODES, -codes.HUGE, codes.HUGE]
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        known += range(limits.max - LAST_VALUES + 1, limits.max + 1)
        known += [limits.min] * (dtype.kind == "i") + [127] * (dtype.itemsize == 1)
    return np.unique(np.array(known, float))


@compiled
def _scan(
    values: np.ndarray, counted: np.ndarray, known: np.ndarray, first: np.ndarray
) -> tuple[float, float, int]:
    """The range of the values that are no code, and the count of all. Fills in ``first``."""
    low, high, count, last = np.inf, -np.inf, 0, np.nan
    for start in range(0, len(values), CHUNK):
        line, chosen = values[start : start + CHUNK], counted[start : start + CHUNK]
        own, new = np.int32(0), np.int32(0)
        for at in range(len(line)):  # this runs in vector lanes, and few chunks need more
            value = np.float64(line[at])
            own = np.int32(own + chosen[at])
            new = np.int32(new + (chosen[at] & ((value < low) | (value > high)) & (value != last)))
        count += int(own)
        for at in range(len(line) if new else 0):
            value = np.float64(line[at])
            if ((value < low) | (value > high)) & (value != last) & chosen[at]:
                code = min(max(value, known[0]), known[-1])
                slot = np.searchsorted(known, code)
                if known[slot] != code:
                    low, high = min(low, value), max(high, value)
                    continue
                last = value
                if first[slot] < 0:
                    first[slot] = start + at
    return low, high, count
