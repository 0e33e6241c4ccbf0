"""``geosae estimate``: gather the data, fit both models, write the results."""

import shlex
from argparse import Namespace
from collections.abc import Callable
from functools import partial

from geosae.cli import outputs
from geosae.cli.gather import gather, input_files, read_totals
from geosae.cli.models import fit_models, notes_of
from geosae.cli.options import as_flags, check_together, settings
from geosae.fits.attach import attach
from geosae.formulas.formula import Formula
from geosae.reporting import findings
from geosae.reporting.record import Run
from geosae.reporting.subject import read_subject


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

    spell = partial(as_flags, options=options)
    noted = set(map(spell, notes_of(fits)))
    run = Run(
        command=shlex.join(["geosae", *arguments]),
        inputs=input_files(options),
        options=settings(options),
        outputs=outputs.data_files(options),
        warnings=[text for text in warnings() if text not in noted],
        selection=selection,
        spell=spell,
    )
    subject = read_subject(areas, fits, options.label, options.n)
    outputs.write_all(areas, subject, run, options)
    parts = [
        *([] if selection is None else [f"The selected formula is {fits[0].formula}"]),
        findings.overview(subject).to_string(index=False),
        "\n".join(findings.favoured(subject)),
        f"The results are in {options.out}. Start with report.html.",
    ]
    return "\n\n".join(parts)
