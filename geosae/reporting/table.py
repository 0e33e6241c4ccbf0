"""The report's table of areas, as text."""

from typing import NamedTuple

import numpy as np

from geosae.plotting.readouts import FLAGS, as_text, decimals_for, number_texts
from geosae.reporting.subject import Subject

# With more cells than this, a browser is slow and the page too large to send.
MOST_CELLS = 300_000


class Column(NamedTuple):
    heading: str
    cells: list[str]
    is_number: bool = True


class Table(NamedTuple):
    groups: list[tuple[str, list[Column]]]  # under one upper heading each
    rows: list[tuple[str, ...]]
    flags: dict[str, str]  # what those in the table mean

    @property
    def columns(self) -> list[Column]:
        return [column for _, columns in self.groups for column in columns]


def area_table(subject: Subject) -> Table:
    names = [Column(name, cells.tolist(), False) for name, cells in subject.names.items()]
    if subject.time is not None:
        names.append(Column(str(subject.time.name), as_text(subject.time), False))
    # On a phone, the first column and the leading estimates are what shows.
    groups, others = [("", names[:1])], names[1:]
    if subject.time is not None and others:
        groups.append(("", [others.pop()]))
    flags: dict[str, None] = {}
    for model in subject.lead_first:
        table = model.table
        columns = [
            Column("Estimate", subject.numbers(table["eblup"])),
            Column("CV (%)", number_texts(table["cv"].to_numpy(), 1)),
            Column("95% from", subject.numbers(table["lo"])),
            Column("to", subject.numbers(table["hi"])),
        ]
        for suffix, part in model.parts.items():
            if part.heading:
                main = suffix.removesuffix("_lo").removesuffix("_hi")  # its limits have its digits
                values, errors = table[main], table.get(f"{main}_rmse", table[main])
                decimals = decimals_for(values.to_numpy(), errors.to_numpy())
                columns.append(
                    Column(part.heading, number_texts(table[suffix].to_numpy(), decimals))
                )
        if any(words := as_text(table["flag"])):
            columns.append(Column("Flag", words, False))
            flags |= dict.fromkeys(words)
        groups.append((model.title, columns))
        if model is subject.lead and subject.with_direct:
            groups.append(("Direct", _direct_columns(subject)))
    if others:
        groups.insert(1 + (subject.time is not None), ("", others))
    cells = [column.cells for _, columns in groups for column in columns]
    shown = MOST_CELLS // len(cells)
    rows = list(zip(*(column[:shown] for column in cells), strict=True))
    return Table(groups, rows, {word: FLAGS[word] for word in flags if word in FLAGS})


def _direct_columns(subject: Subject) -> list[Column]:
    table, plots = subject.direct.table, subject.plots
    columns = [
        Column("Estimate", subject.numbers(table["eblup"])),
        Column("CV (%)", number_texts(table["cv"].to_numpy(), 1)),
    ]
    if plots is not None:
        heading = "Plots" if subject.of_plots else "Sample size"
        columns.append(Column(heading, number_texts(plots, int(np.nansum(plots % 1) > 0))))
    return columns
