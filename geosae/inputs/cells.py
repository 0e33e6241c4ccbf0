"""Numbers as people type them: either decimal mark, grouped digits, signs, and "no value"."""

import re
from collections.abc import Iterable
from typing import Any

Row = tuple[int, list[Any]]  # a line number, and that line's cells

NO_VALUE = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "<null>", "none", "\\n", "(x)"}
NO_VALUE |= {".", "..", "...", "…", ":", "-", "--", "–", "—"}
# Signs that say what a number measures, and leave its value as it is written.
UNIT_SIGN = re.compile(r"(?i)[%‰°]|(?:us|r|c|a|nz)?\$|[€£¥₹]|usd|eur|gbp|chf|kr\.?")
SCALELESS = re.compile(r"[0.,]+|-9{2,}")
WRAPPED = re.compile(r"([-+−]?)([^0-9]{0,9}?) ?([-+−]?[.,]?[0-9](?:[-+0-9.,'’\seE]*[0-9])?)(.*)")


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '’\u00a0\u202f][0-9]{{3}})+"
    digits = rf"(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return re.compile(rf"[-+−]?(?:{digits})(?:[eE][-+]?[0-9]+)?")


PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
CLEANERS = {
    mark: str.maketrans({**dict.fromkeys(" '’\u00a0\u202f.,"), mark: ".", "−": "-"})
    for mark in PATTERNS
}


def parse_number(text: str, decimal: str) -> float | None:
    """The number that a cell holds under this decimal mark, if any.

    >>> parse_number("1.234,5", ","), parse_number("1.234,5", ".")
    (1234.5, None)
    """
    return float(text.translate(CLEANERS[decimal])) if PATTERNS[decimal].fullmatch(text) else None


def is_number(cell: Any) -> bool:
    return any(pattern.fullmatch(str(cell)) for pattern in PATTERNS.values())


def unwrapped(text: str) -> tuple[str, str, str] | None:
    """What stands before a cell's number, the number, and what stands after it.

    >>> unwrapped("-$1,200"), unwrapped("5.5 m3/ha"), unwrapped("0-5 m")
    (('$', '-1,200', ''), ('', '5.5', 'm3/ha'), None)
    """
    if found := WRAPPED.fullmatch(text):
        before, number = found[2].strip(), found[1] + found[3]
        if is_number(number):
            return before, number, found[4].strip()
    return None


def without_signs(texts: Iterable[str]) -> dict[str, str]:
    """The numbers of a column in which most cells have one sign, such as % or $. Else nothing.

    A bare number among them could be on another scale, as 0.34 is beside 51%. Zero cannot, and
    neither can a code such as −9999.

    >>> without_signs(["51%", "3,5 %", "0", "NA", "<1%"]), without_signs(["51%", "0.34"])
    ({'51%': '51', '3,5 %': '3,5'}, {})
    """
    numbers, signs, others = {}, set(), 0
    for text in texts:
        if text.casefold() in NO_VALUE or SCALELESS.fullmatch(text):
            continue
        before, number, after = unwrapped(text) or ("", "", "other")
        if UNIT_SIGN.fullmatch(before + after):
            signs.add(before + after)
            numbers[text] = number
        elif not before + after:
            return {}
        else:
            others += 1
    return numbers if len(signs) == 1 and len(numbers) > others else {}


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
