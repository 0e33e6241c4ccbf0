"""What to worry about in a fit. Each family of models lists its own kinds of note."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from geosae.errors import FitWarning, warn
from geosae.inputs import frames
from geosae.storing import stored

# How serious a note is. A report opens with all but the remarks, and a WARNING is raised too.
REMARK, CAUTION, WARNING = "remark", "caution", "warning"
UNDERSTATED = "so the errors may be larger than stated."
KINDS: dict[str, "Kind"] = {}
_quiet: ContextVar[bool] = ContextVar("quiet_notes", default=False)


@stored("note")
@dataclass(frozen=True, eq=False)
class Note:
    kind: str
    level: str
    text: str  # for an analyst, as in ``fit.notes``
    plain: str  # for a manager
    areas: pd.Index | None = None  # the labels of the fit's rows that it is about, unless it is all
    shown: tuple[str, ...] = ()  # how its wording names the first of those
    among: int = 0  # the count that it gives them out of

    def of_group(self, label: object) -> "Note":
        return replace(self, text=f"{label}: {self.text}", plain=f"{label}: {self.plain}")

    def naming(self, shown: Iterable[str], what: str) -> "Note":
        """With other names for the first of its areas, and another word for them all."""
        if self.areas is None or not self.shown:
            return self
        old = frames.counted(len(self.areas), self.among, "areas", self.shown)
        new = frames.counted(len(self.areas), self.among, what, shown)
        return replace(self, text=self.text.replace(old, new), plain=self.plain.replace(old, new))


@dataclass(frozen=True)
class Kind:
    """A kind of note. Its wordings have ``{areas}`` and any other facts in braces.

    Without a wording for a manager, the analyst's serves, with "stated error" for "RMSE".

    >>> note = UNSAMPLED(pd.DataFrame(index=["a", "b"]), np.array([False, True]), lacking="plots")
    >>> note.kind, note.level, list(note.areas), note.text[:31]
    ('unsampled', 'remark', ['b'], '1 of 2 areas (b) have no plots.')
    """

    name: str
    level: str
    analyst: str
    manager: str = ""

    def __post_init__(self) -> None:
        if KINDS.setdefault(self.name, self).analyst != self.analyst:
            raise ValueError(f"There is already a kind of note named {self.name!r}.")

    def __call__(
        self, frame: pd.DataFrame | None = None, chosen: np.ndarray | None = None, **facts: object
    ) -> Note:
        """A note, about the ``chosen`` rows of the frame if those are given."""
        labels, shown, among = None, [], 0
        if frame is not None and chosen is not None:
            labels, shown, among = frame.index[chosen], frames.first_rows(frame, chosen), len(frame)
            facts["areas"] = frames.counted(len(labels), among, "areas", shown)
        wordings = self.analyst, self.manager or without_rmse(self.analyst)
        text, plain = (wording.format(**facts) for wording in wordings)
        return Note(self.name, self.level, text, plain, labels, tuple(shown), among)


def without_rmse(text: str) -> str:
    return re.sub(r"\bRMSE(s?)\b", r"stated error\1", text)


@contextmanager
def quiet_notes() -> Iterator[None]:
    """For a caller that reads the fits' notes: in this thread, they draw no warnings."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def warn_of(name: str, notes: Iterable[Note]) -> None:
    for note in notes:
        if note.level == WARNING and not _quiet.get():
            warn(f"{name}: {note.text}", FitWarning)


FEW_AREAS = 20
UNSAMPLED = Kind(
    "unsampled",
    REMARK,
    "{areas} have no {lacking}. They are predicted on the assumption that they follow the same "
    "model as the others.",
)
NO_PREDICTOR = Kind("no_predictor", REMARK, "{areas} lack a predictor and have no estimate.")
FEW_IN_FIT = Kind(
    "few_in_fit",
    REMARK,
    "Only {count} areas are in the fit, so the RMSEs themselves are rough. Fitting them together "
    "with more areas would steady them.",
)


def coverage_notes(
    areas: pd.DataFrame,
    sampled: np.ndarray,
    complete: np.ndarray,
    lacking: str,
    told_of: np.ndarray | np.bool_ = np.False_,
) -> Iterable[Note]:
    """Of the areas that are not in the fit, and of how many are."""
    if (unsampled := ~sampled & complete & ~told_of).any():
        yield UNSAMPLED(areas, unsampled, lacking=lacking)
    if not complete.all():
        yield NO_PREDICTOR(areas, ~complete)
    if (in_fit := int((complete & sampled).sum())) < FEW_AREAS:
        yield FEW_IN_FIT(count=in_fit)
