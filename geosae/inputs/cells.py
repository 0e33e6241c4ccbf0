"""Numbers as people type them: either decimal mark, grouped digits, and words for "no value"."""

import re
from collections.abc import Iterable

NO_VALUE = {"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "-", "–", "—"}


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '’\u00a0\u202f][0-9]{{3}})+"
    digits = rf"(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return re.compile(rf"[-+−]?(?:{digits})(?:[eE][-+]?[0-9]+)?")


PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
CLEANERS = {
    mark: str.maketrans({**dict.fromkeys(" '’\u00a0\u202f.,"), mark: ".", "−": "-"})
    for mark in PATTERNS
}
# Digits that a float would damage: a leading zero, or more than it can hold.
CODE = re.compile(r"0[0-9]+|[0-9]{16,}")


def parse_number(text: str, decimal: str) -> float | None:
    """The number that a cell holds under this decimal mark, if any.

    >>> parse_number("1.234,5", ","), parse_number("1.234,5", ".")
    (1234.5, None)
    """
    return float(text.translate(CLEANERS[decimal])) if PATTERNS[decimal].fullmatch(text) else None


def decimal_evidence(texts: Iterable[str]) -> tuple[set[str], list[str]]:
    """The decimal marks that some cell proves, and the cells that read differently under each.

    >>> decimal_evidence(["0,5", "1,234", "12"])
    ({','}, ['1,234'])
    """
    proven, ambiguous = set(), []
    for text in texts:
        if "." in text or "," in text:
            fitting = [mark for mark, pattern in PATTERNS.items() if pattern.fullmatch(text)]
            if len(fitting) == 2:
                ambiguous.append(text)
            else:
                proven.update(fitting)
    return proven, ambiguous
