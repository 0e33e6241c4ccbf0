"""What to worry about: the fits' notes and their diagnostics, the weightiest first."""

import re
from contextlib import suppress
from typing import NamedTuple

from geosae.assessment.diagnostics import FINDINGS, Diagnostics, diagnose
from geosae.errors import InputError, held_warnings
from geosae.fits.attach import results_of
from geosae.fits.fit import AnyFit, Fit, GroupedFit
from geosae.inputs import frames
from geosae.reporting.subject import CV_LIMIT, Subject, imprecise
from geosae.reporting.wording import (
    AT_BOUND,
    BENCHMARKED,
    EXTRAPOLATED,
    MADE_TO_ADD_UP,
    plainly,
)

MANY_AREAS, FEW_ROUNDS = 10_000, 99
OF_VALUES = FINDINGS["bias_slope"], FINDINGS["bias_mean"]
AT_ROW = re.compile(r"(?:(?<=\()|(?<=, ))(?:([^(),]+) at )?row (\d+)(?=[,)])")


class Cautions(NamedTuple):
    urgent: list[str]  # about the data and the leading model, in plain words
    technical: list[str]  # those that were reworded, as the fit has them
    further: list[tuple[str, str]]  # the models that each is about, unless it is all; its text


def diagnostics_of(subject: Subject) -> dict[str, Diagnostics]:
    """By the name of each fit that can be diagnosed."""
    areas, found = subject.checkable, {}
    rounds = {"rounds": FEW_ROUNDS} if len(areas) > MANY_AREAS else {}
    for model in subject.models:
        if isinstance(model.fit, Fit):
            with suppress(InputError), held_warnings():  # the fit's notes have those
                found[model.fit.name] = diagnose(areas, model.fit, **rounds)
    return found


def cautions(subject: Subject, diagnostics: dict[str, Diagnostics]) -> Cautions:
    urgent: dict[str, str] = {}
    further: dict[str, list[str]] = {}
    for model in subject.lead_first:
        assert model.fit is not None
        notes = dict.fromkeys(model.fit.notes, True) | dict.fromkeys(_mild(model.fit), False)
        if checks := diagnostics.get(model.fit.name):
            notes |= dict.fromkeys(checks.notes, True)
        for text, serious in notes.items():
            if serious and model is subject.lead:
                urgent[text] = _plainly(text, model.fit)
            elif text not in urgent:
                said = text if text in model.fit.notes else _plainly(text, model.fit)
                further.setdefault(said, []).append(model.title)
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


def with_names(subject: Subject, note: str) -> str:
    """The note with "Alamance 37001" for "37001 at row 0", since a reader has no row numbers."""
    index, ids = subject.areas.index, frames.likely_ids(subject.areas)
    if not index.is_unique:
        return note
    of_rows = subject.time is not None and f" of {len(subject.fit.estimates):,} areas (" in note

    def named(match: re.Match[str]) -> str:
        row = index.to_flat_index().get_indexer([int(match[2])])[0]
        if row >= 0 and match[1] is None and of_rows:
            return subject.name(row, timed=True).replace(", ", " ")
        if row < 0 or ids is None or str(ids.iloc[row]) != match[1]:  # a plot, perhaps
            return match[0]
        return " ".join(dict.fromkeys([subject.names.iloc[row, 0], match[1]])).strip()

    note = AT_ROW.sub(named, note)
    return note.replace(" areas (", " rows (", 1) if of_rows else note


def _plainly(note: str, fit: AnyFit) -> str:
    if note in OF_VALUES and is_adjusted(fit):
        return f"Before they were made to add up: {plainly(note)}"
    group = next((start for start in _group_starts(fit) if note.startswith(start)), "")
    return group + plainly(note.removeprefix(group))


def is_adjusted(fit: AnyFit) -> bool:
    """Whether the estimates are no longer the model's own, which its diagnostics are about."""
    return any(BENCHMARKED in note or MADE_TO_ADD_UP in note for note in fit.notes)


def _mild(fit: AnyFit) -> list[str]:
    mild = [note.text for note in results_of(fit).notes if not note.serious]
    # No warning goes with a forecast, which was asked for, but a reader must see the note. And a
    # grouped fit keeps only its groups' serious notes.
    groups = _group_starts(fit)
    mild = [text for text in mild if EXTRAPOLATED not in text and not text.startswith(groups)]
    # The notes that depend on the estimates' values are serious, but for one.
    found = [text for text in fit.notes if text in mild or AT_BOUND in text]
    if isinstance(fit, GroupedFit):
        by_group = {label: _mild(own) for label, own in fit.fits.items()}
        for label, notes in by_group.items():
            for text in notes:
                common = all(text in others for others in by_group.values())
                found += [] if AT_BOUND in text else [text if common else f"{label}: {text}"]
    return found


def _group_starts(fit: AnyFit) -> tuple[str, ...]:
    labels = [*fit.fits, *fit.failures] if isinstance(fit, GroupedFit) else []
    return tuple(f"{label}: " for label in labels)
