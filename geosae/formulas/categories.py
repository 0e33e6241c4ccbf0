"""Whether a predictor that is stored as text holds classes or measurements."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from geosae.errors import InputError, listing, warn
from geosae.inputs.cells import NO_VALUE, UNIT_SIGN, unwrapped

STARTS_AS_NUMBER = re.compile(r"\W*[0-9]")
DECIMALS = re.compile(r"[.,][0-9]*[1-9]")
# A coefficient for each of this many values is a sound model even if they are measurements.
FEW_CLASSES = 12


def reads_as_classes(values: pd.Series, computed_with: bool) -> bool:
    """True for words and codes. Numbers are not classes, even with a sign on them or a typo."""
    kind = pd.api.types.infer_dtype(values)
    if kind not in ("string", "categorical"):
        return False
    texts = list({str(value).strip(): None for value in values.dropna().unique()})
    texts = [text for text in texts if text.casefold() not in NO_VALUE] or texts
    found = [parts for text in texts if (parts := unwrapped(text))]
    if kind == "string" and _are_amounts(found, len(texts)):
        _doubt(str(values.name), texts, found[0][0], refuse=False)
    # "Zone 1" is a name, and "USD 1" is not.
    found = [
        parts for parts in found if UNIT_SIGN.fullmatch(parts[0]) or not _has_letters(parts[0])
    ]
    if max(len(found), sum(map(bool, map(STARTS_AS_NUMBER.match, texts)))) <= len(texts) / 2:
        return True
    if computed_with or len(texts) > len(values) / 2:
        return False
    signs = Counter(before + after for before, _, after in found)
    sign = max(signs, key=signs.__getitem__, default="")
    if signs[sign] <= len(texts) / 2:
        return True  # ranges, dates, or codes such as 231A
    numbers = [number for before, number, after in found if before + after == sign]
    if any(map(DECIMALS.search, numbers)):
        return False
    if kind == "categorical" and (not sign or len(texts) <= FEW_CLASSES):
        return True
    if UNIT_SIGN.fullmatch(sign):
        return False
    if not _are_codes(numbers):
        lengths = set(map(len, numbers))  # many can be codes only if all are of one length
        alike = not sign and len(lengths) == 1 and max(lengths) > 2
        _doubt(str(values.name), texts, sign, refuse=len(texts) > FEW_CLASSES and not alike)
    return True


def _has_letters(text: str) -> bool:
    return any(map(str.isalpha, text))


def _are_amounts(found: list[tuple[str, str, str]], count: int) -> bool:
    """Many numbers after one word, as in CAD 47 or pH 4.7, that are not numbered from 1 or 01."""
    words = {before for before, _, _ in found}
    if not FEW_CLASSES < len(found) == count or len(words) > 1 or not _has_letters(min(words)):
        return False
    numbered = any(number == "1" or re.match("0[0-9]", number) for _, number, _ in found)
    return not (numbered or UNIT_SIGN.fullmatch(min(words)))


def _are_codes(numbers: list[str]) -> bool:
    """With leading zeros; or a few of one length that are no scale, as states 37, 47 and 51."""
    if len(numbers) <= 2 or any(re.match("0[0-9]", number) for number in numbers):
        return True  # two classes give the same fit as one slope
    alike = all(number.isdigit() and len(number) == len(numbers[0]) > 1 for number in numbers)
    few = len(numbers) <= FEW_CLASSES
    return alike and few and bool(np.diff(sorted(map(int, numbers)), 2).any())


def _doubt(name: str, texts: list[str], sign: str, refuse: bool) -> None:
    quoted = name if name.isidentifier() else f"`{name}`"
    held = f"The predictor {name!r} holds numbers as text, such as {listing(map(repr, texts), 3)}"
    slope = f"take the {sign!r} off them" if sign else f"write I({quoted})"
    way_out = f"For one slope, {slope}. For {len(texts):,} categories, write C({quoted})."
    if refuse:
        raise InputError(f"{held}. {way_out}")
    warn(f"{held}, and is fitted as categories. {way_out}")
