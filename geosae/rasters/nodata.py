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
VEGETATION_FILL = -3000  # of MODIS's indices, which go down to −2000
# Products such as MODIS's give several reasons for no data by the last values of their type.
LAST_VALUES = 8
# So many pixels leave no gap of this share of a code between it and themselves.
DENSE, GAP = 30, 0.1
CHUNK = 128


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
    if values.dtype.kind == "f":
        number = values.dtype.type
        gaps = [_matching(number(value)) for value in nodata if abs(value) < LARGEST_VALUE]
        limits = np.array(gaps, number).reshape(-1, 2)
        return _outside(values.ravel(), number(LARGEST_VALUE), limits).reshape(values.shape)
    whole = [int(value) for value in nodata if float(value).is_integer()]
    valid = values != whole[0] if whole else np.ones(values.shape, bool)
    for value in whole[1:]:
        valid &= values != value
    return valid


@compiled
def _outside(values: np.ndarray, largest: float, limits: np.ndarray) -> np.ndarray:
    valid = np.abs(values) < largest
    for low, high in limits:
        for at in range(len(values)):
            valid[at] &= (values[at] < low) | (values[at] > high)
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
        known = _codes(stored.dtype)
        first = np.full((len(known), 2), -1)
        seen = Seen(*_scan(stored, valid, np.ascontiguousarray(self.used), known, first))
        for slot in np.flatnonzero(first[:, 0] >= 0):
            down, across = first[slot].tolist()
            seen.places[known[slot]] = row + down, column + across, stored[down, across].item()
        self.seen.setdefault(key, Seen()).add(seen)


@cache
def _codes(dtype: np.dtype) -> np.ndarray:
    """In rising order. The two at the ends stand for all values beyond them."""
    known = [*codes.CODES, *BYTE_CODES, VEGETATION_FILL, -codes.HUGE, codes.HUGE]
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        known += range(limits.max - LAST_VALUES + 1, limits.max + 1)
        known += [limits.min] * (dtype.kind == "i") + [127] * (dtype.itemsize == 1)
    return np.unique(np.array(known, float))


@compiled
def _scan(
    values: np.ndarray, valid: np.ndarray, used: np.ndarray, known: np.ndarray, first: np.ndarray
) -> tuple[float, float, int]:
    """The range of the values that are no code, and the count of all. Fills in ``first``."""
    low, high, count = np.inf, -np.inf, 0
    # Nothing is to be learnt between the first two of these, or from the third, the latest code.
    met = np.array([1, 0, 0], values.dtype)
    # Whole numbers that run on into codes, as an image's do, have no values between them.
    whole = np.array([0.5]).astype(values.dtype)[0] == 0
    for row in range(len(values)):
        for start in range(0, values.shape[1], CHUNK):
            part = slice(start, start + CHUNK)
            line, is_valid, is_used = values[row, part], valid[row, part], used[row, part]
            least, most, latest = met[0], met[1], met[2]
            own, new = np.uint8(0), False
            for at in range(len(line)):  # this runs in vector lanes, and few chunks need more
                value, counts = line[at], is_valid[at] & is_used[at]
                own = np.uint8(own + counts)
                noted = (value == latest) & (latest != 0)
                new |= counts & ((value < least) | (value > most)) & ~noted
            count += int(own)
            for at in range(len(line) if new else 0):
                value = line[at]
                if not (is_valid[at] and is_used[at]) or met[0] <= value <= met[1]:
                    continue
                code = min(max(np.float64(value), known[0]), known[-1])
                slot = np.searchsorted(known, code)
                if known[slot] != code:
                    met[0] = value if low > high else min(met[0], value)
                    met[1] = value if low > high else max(met[1], value)
                    low, high = min(low, code), max(high, code)
                    continue
                if first[slot, 0] < 0:
                    first[slot] = row, start + at
                met[2] = value
                if whole and low <= high and code == met[1] + 1.0:
                    met[1] = value
    return low, high, count
