"""``geosae estimate``: gather the data, fit the models, write the results."""

import re
import shlex
from argparse import Namespace
from collections.abc import Callable
from functools import partial

from geosae.cli import outputs
from geosae.cli.gather import gather, input_files, read_totals
from geosae.cli.messages import as_flags
from geosae.cli.models import fit_models
from geosae.cli.options import check_together, settings
from geosae.fits.attach import attach
from geosae.fits.fit import contract_of
from geosae.fits.notes import warn_of
from geosae.formulas.formula import Formula
from geosae.reporting import findings
from geosae.reporting.record import Run
from geosae.reporting.subject import Subject, read_subject

AT_ROW = re.compile(r"(?:(?<=\()|(?<=, ))([^(),]+) at row (\d+)(?=[,)])")


def estimate(options: Namespace, arguments: list[str], warnings: Callable[[], list[str]]) -> str:
    """Do the whole job, and say what came of it."""
    formula = Formula(options.formula)
    formula.check_plain()
    check_together(options)
    outputs.check_targets(options, input_files(options))
    totals = read_totals(options)
    areas = gather(options, formula)
    fits, selection = fit_models(areas, options, totals)
    for fit in fits:
        areas = attach(areas, fit)

    subject = read_subject(areas, fits, options.label, options.n)
    run = Run(
        command=shlex.join(["geosae", *arguments]),
        inputs=input_files(options),
        options=settings(options),
        outputs=outputs.data_files(options),
        warnings=[_with_names(subject, text) for text in warnings()],
        selection=selection,
        spell=partial(as_flags, options=options),
    )
    for fit in fits:  # the report has these from the fits
        warn_of(fit.name, contract_of(fit).notes)
    outputs.write_all(areas, subject, run, options)
    parts = [
        *([] if selection is None else [f"The selected formula is {fits[0].formula}"]),
        findings.overview(subject).to_string(index=False),
        "\n".join(findings.favoured(subject)),
        f"The results are in {options.out}. Start with report.html.",
    ]
    return "\n\n".join(parts)


def _with_names(subject: Subject, warning: str) -> str:
    """A report's reader has no row numbers, and a warning has only its words to go by."""

    def named(match: re.Match[str]) -> str:
        row, ids = int(match[2]), subject.ids
        is_area = ids is not None and str(ids.get(row)) == match[1]  # and not a plot
        return (is_area and subject.row_name(row)) or match[0]

    return AT_ROW.sub(named, warning)
