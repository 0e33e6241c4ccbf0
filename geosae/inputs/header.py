"""Finding a table's header among a file's rows, and the cells under it."""

from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from geosae.errors import InputError, listing, warn
from geosae.inputs.cells import NO_VALUE, Row, is_number, unwrapped
from geosae.inputs.rows import HEADER_WITHIN, heading, hits

MOST_CELLS = 500_000_000
YEARS = range(1800, 2200)
# The US Census Bureau's marks: no estimate, no margin, and an estimate that has no sampling error.
CENSUS_MARKS = {"N": "", "**": "", "***": "", "*****": "0"}


def _header_at(path: Path, top: list[list[Any]], keys: Collection[str]) -> int:
    """The first row with the most keys. Without keys, the first that is about as full as any."""
    filled = [sum(cell != "" for cell in cells) for cells in top]
    at = max(range(len(top)), key=lambda i: (hits(top[i], keys), filled[i] > 1))
    if hits(top[at], keys):
        # A name that is merged over two lines of header is in both, and the lower has the others.
        lower = at + 1 < len(top) and hits(top[at + 1], keys) == hits(top[at], keys)
        return at + (lower and filled[at + 1] > filled[at])
    # R and pandas give no name to a first column of row labels.
    at = next(
        i
        for i, cells in enumerate(top)
        if filled[i] + (cells[0] == "" and filled[i] > 1) >= max(filled)
    )
    if any(map(is_number, top[at])) or not any(is_number(c) for cells in top for c in cells):
        at = next(i for i in range(at + 1) if i == at or _heads(top[i], top[i + 1 :]))
    numbers = [str(cell) for cell in top[at] if is_number(cell)]
    if not all(text.isdigit() and int(text) in YEARS for text in numbers):
        lacking = (
            f"No row of {path} has {listing(map(repr, keys))} in it, and the"
            if keys
            else f"In {path}, the"
        )
        raise InputError(
            f"{lacking} first full row has numbers, so it is no header: {listing(top[at])}. Give "
            "the table a header" + ("." if keys else ", or name some of its columns with columns=.")
        )
    return at


def _heads(cells: list[Any], below: list[list[Any]]) -> bool:
    """Whether a row of words names every column but those that hold a few notes."""
    named = {place for place, cell in enumerate(cells) if cell != ""}
    others = Counter(at for row in below for at, cell in enumerate(row) if cell != "")
    unnamed = (count for place, count in others.items() if place not in named)
    few = max(unnamed, default=0) <= len(below) / 2
    return few and len(named) > 1 and not any(map(is_number, cells))


def tabulate(path: Path, rows: list[Row], keys: dict[str, str], is_text: bool) -> pd.DataFrame:
    """The cells under the header."""
    if len(rows) < 2:
        raise InputError(f"{path} has no rows of data.")
    at = _header_at(path, [cells for _, cells in rows[:HEADER_WITHIN]], keys)
    header = [heading(cell) for cell in rows[at][1]]
    names = [
        name if keys.get(name.casefold()) in header else keys.get(name.casefold(), name)
        for name in header
    ]
    if repeated := sorted(name for name, count in Counter(names).items() if name and count > 1):
        raise InputError(f"{path} has more than one column named {listing(map(repr, repeated))}.")
    body = [row for row in rows[at + 1 :] if row[1] != rows[at][1]]  # files joined end to end
    if not body:
        raise InputError(f"{path} has no rows of data.")
    body = _without_labels(path, names, body)
    named = max(place for place, name in enumerate(names, start=1) if name)
    if is_text:
        _check_lengths(path, body, len(names), named)
    else:
        names += [""] * (max(len(cells) for _, cells in body) - len(names))
    if len(body) * len(names) > MOST_CELLS:
        raise InputError(
            f"{path} has {len(body):,} rows of {len(names):,} cells, and the limit is "
            f"{MOST_CELLS:,} cells. Is there a stray cell far to the right?"
        )
    table = pd.DataFrame(
        [(cells + [""] * len(names))[: len(names)] for _, cells in body],
        pd.Index([f"line {line}" for line, _ in body]),
        [name or f"column_{place}" for place, name in enumerate(names, start=1)],
        dtype=object,
    )
    columns = zip(names, table.items(), strict=True)
    return table.loc[:, [bool(name) or any(cells != "") for name, (_, cells) in columns]]


def _check_lengths(path: Path, body: list[Row], width: int, named: int) -> None:
    if long := [line for line, cells in body if any(cells[width:])]:
        raise InputError(
            f"{path} has more cells than its header's {width} in line {listing(long)}. "
            "Is there a separator inside a value that has no quotes?"
        )
    if short := [line for line, cells in body if len(cells) < named]:
        warn(
            f"{path} has fewer cells than its header's {named} in line {listing(short)}. Their "
            "last columns are taken as empty. Is the file cut short, or is that a note?"
        )


def _without_labels(path: Path, names: list[str], body: list[Row]) -> list[Row]:
    """The rows without a second line of header: a Census download's labels, or units."""
    (line, first), rest = body[0], body[1:]
    if not rest or any(map(is_number, first)):
        return body
    if any(
        name.upper() in ("GEO_ID", "GEO.ID") and str(cell).casefold() in ("geography", "id")
        for name, cell in zip(names, first, strict=False)
    ):
        return [(line, [CENSUS_MARKS.get(cell, cell) for cell in cells]) for line, cells in rest]
    if len(names) > 1 and not "".join(first).strip("-–—=:"):  # a rule, or no units
        return rest
    words, others = set(), []
    for place, cell in enumerate(first):
        below = [row[place] for _, row in rest[:HEADER_WITHIN] if place < len(row)]
        below = [own for own in below if str(own).casefold() not in NO_VALUE]
        if cell.casefold() in NO_VALUE:
            continue
        if not (below and all(map(is_number, below))):
            others.append(cell)
        elif (parts := unwrapped(cell)) and not any(map(str.isalpha, parts[0])):
            return body  # such as <1
        else:
            words.add(cell)
    # Beside an id, words such as "lost" are a row of data.
    if not words or (others and (len(words) < 2 or not set("/%²³°") & set("".join(words)))):
        return body
    warn(f"Line {line} of {path} is taken as more of the header: {listing(filter(None, first))}.")
    return rest
