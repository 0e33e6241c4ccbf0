"""What to worry about: the fits' notes and their diagnostics, the weightiest first."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from geosae.assessment.diagnostics import OF_VALUES, Examination, examine
from geosae.errors import InputError, held_warnings
from geosae.fits.fit import AnyFit, contract_of
from geosae.fits.making import group_remarks
from geosae.fits.notes import REMARK, Note
from geosae.reporting.subject import CV_LIMIT, Subject, imprecise

MANY_AREAS, FEW_ROUNDS = 10_000, 99


class Cautions(NamedTuple):
    urgent: list[str]  # about the data and the leading model, in plain words
    technical: list[str]  # those that were reworded, as the fit has them
    further: list[tuple[str, str]]  # the models that each is about, unless it is all; its text


def examinations(subject: Subject) -> dict[str, Examination]:
    """By the name of each fit that can be diagnosed."""
    areas, found = subject.checkable, {}
    rounds = {"rounds": FEW_ROUNDS} if len(areas) > MANY_AREAS else {}
    for fit in subject.fits:
        with suppress(InputError), held_warnings():  # the fit's notes have those
            found[fit.name] = examine(areas, fit, **rounds)
    return found


def cautions(subject: Subject, examined: dict[str, Examination]) -> Cautions:
    urgent: dict[str, str] = {}
    further: dict[str, list[str]] = {}
    for model in subject.lead_first:
        assert model.fit is not None
        own = contract_of(model.fit).notes
        for found in *own, *_others(model.fit, examined):
            note = _with_names(subject, found)
            if note.level != REMARK and model is subject.lead:
                urgent[note.text] = note.plain
            elif note.text not in urgent:
                models = further.setdefault(note.text if found in own else note.plain, [])
                models += [model.title] * (model.title not in models)
    plain = list(dict.fromkeys(urgent.values()))
    if count := imprecise(subject.lead):
        plain.append(
            f"In {count:,} of {len(subject.areas):,} {subject.rows} the error is over "
            f"{CV_LIMIT}% of the estimate. Quote those only with their intervals."
        )
    everyone = len(subject.models)
    return Cautions(
        plain,
        [text for text, said in urgent.items() if said != text],
        [(", ".join(models) * (len(models) < everyone), text) for text, models in further.items()],
    )


def _others(fit: AnyFit, examined: dict[str, Examination]) -> list[Note]:
    """The notes that the fit's summary lacks. Diagnostics are of the model's own estimates."""
    before = "Before they were made to add up: " * bool(contract_of(fit).adjustments)
    return group_remarks(fit) + [
        replace(note, plain=before + note.plain) if note.kind in OF_VALUES else note
        for note in (examined[fit.name].notes if fit.name in examined else ())
    ]


def _with_names(subject: Subject, note: Note) -> Note:
    """With "Alamance 37001" for "37001 at row 0", since a reader has no row numbers."""
    if note.areas is None:
        return note
    labels = zip(note.areas, note.shown, strict=False)
    return note.naming([subject.row_name(label) or own for label, own in labels], subject.rows)
