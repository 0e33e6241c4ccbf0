"""The report's pictures. One that does not apply to the fit or the frame is left out."""

import io
import struct
from base64 import b64encode
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from geosae import plot
from geosae.errors import InputError, held_warnings
from geosae.fits.columns import Part, in_units
from geosae.fits.prediction import Z_95
from geosae.inputs import geometry
from geosae.plotting import maps
from geosae.plotting.estimates import MOST_NAMES
from geosae.plotting.readouts import as_text
from geosae.plotting.scales import scale_for
from geosae.plotting.sheet import Sheet
from geosae.reporting.subject import CV_LIMIT, Estimator, Subject

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DPI, PIXELS_AN_INCH = 170, 96  # of the file, and on the page
MOST_MODELS = 3  # on the maps


class Picture(NamedTuple):
    title: str
    caption: str
    png: str
    width: int
    height: int


class Figures(NamedTuple):
    trend: list[Picture]
    maps: list[Picture]
    precision: list[Picture]
    residuals: list[Picture]
    no_maps: str  # why there are none


def figures(subject: Subject) -> Figures:
    rows, when = _latest(subject)
    try:
        mapped, no_maps = _maps(subject, rows, when), ""
    except InputError as error:
        mapped, no_maps = [], str(error)
    residuals = _picture(
        f"Residuals ({subject.lead.title})",
        "How far the data are from what the model predicts for them, in standard errors. They "
        "should form a level band, and follow the straight line of the normal distribution.",
        lambda figure: plot.residuals(
            subject.checkable, subject.fit, figure=figure, units=subject.units
        ),
    )
    return Figures(_trend(subject), mapped, _precision(subject, rows, when), residuals, no_maps)


def _trend(subject: Subject) -> list[Picture]:
    fit: Any = subject.fit
    if subject.year is None:
        return []
    until = fit.year if fit.year > fit.years[1] else None
    return _picture(
        "The trend of the whole region",
        "The line is the model's, and each point comes from one year's visits alone.",
        lambda figure: plot.trend(fit, until=until, ax=figure.subplots(), units=subject.units),
        (9, 4.8),
    )


def _latest(subject: Subject) -> tuple[np.ndarray, str]:
    """The rows of the last period, and the words that name it."""
    if subject.time is None:
        return np.ones(len(subject.areas), bool), ""
    last = subject.time.dropna().sort_values().tail(1)
    return subject.time.isin(last).to_numpy(), f", {subject.time.name} {as_text(last)[0]}"


def _prefix(subject: Subject, estimator: Estimator) -> str:
    """Ours and not the user's, so that no two columns can collide."""
    return next((f"m{at}" for at, own in enumerate(subject.models) if own is estimator), "direct")


def _frame(subject: Subject) -> pd.DataFrame:
    direct = subject.direct.table
    columns: dict[str, Any] = {"direct": direct["eblup"], "direct_var": direct["rmse"] ** 2}
    for model in subject.models:
        columns |= model.table.add_prefix(f"{_prefix(subject, model)}_").to_dict("series")
    if subject.plots is not None:
        columns["direct_n" if subject.of_plots else "n"] = subject.plots
    if subject.contract.smoothed:  # such a variance is not that of a few plots, so t is too wide
        reach = Z_95 * direct["rmse"]
        columns |= {"direct_lo": direct["eblup"] - reach, "direct_hi": direct["eblup"] + reach}
    return pd.DataFrame(columns)


def _maps(subject: Subject, rows: np.ndarray, when: str) -> list[Picture]:
    if not geometry.has_geometry(subject.areas):
        raise InputError("The areas have no geometry.")
    outlines = geometry.polygons(subject.areas[rows], "A map")
    if (hidden := geometry.repeated_outlines(outlines)).mean() > 1 / 3:
        raise InputError("Many rows have the same polygon, and would hide each other.")
    frame = gpd.GeoDataFrame(_frame(subject)[rows].reset_index(drop=True), geometry=outlines)
    sheet, lead = Sheet(frame), subject.lead
    models = [m for m in subject.models if any(m is o for o in subject.lead_first[:MOST_MODELS])]
    shown = subject.with_direct + models
    labels = {estimator.title: _prefix(subject, estimator) for estimator in shown}
    breaks = scale_for(lead.table[rows], "eblup").breaks  # so that a colour means one thing
    style: dict[str, Any] = {"breaks": breaks, "units": subject.units}
    first = _picture(
        f"The estimates ({lead.title}{when})",
        f"In areas with diagonal lines, the error is over {CV_LIMIT}% of the estimate."
        + f" Rows hidden under another with the same polygon: {hidden.sum():,}."
        * bool(hidden.any()),
        lambda figure: maps.map(
            frame,
            f"{_prefix(subject, lead)}_eblup",
            ax=figure.subplots(),
            title=subject.response + (f", {subject.year}" if subject.year else when),
            cv_limit=CV_LIMIT,
            **style,
        ),
        sheet.figure_size(),
        needed=True,
    )
    second = _picture(
        f"The estimates and their errors{when}",
        "The estimates share one scale. The CV is the error as a percentage of the estimate, so "
        "paler is more precise."
        + " The direct CVs come from smoothed variances." * subject.contract.smoothed
        + f" Only {MOST_MODELS} of the models are mapped." * (len(subject.models) > MOST_MODELS),
        lambda figure: plot.panels(
            frame, labels, figure=figure, stacked=sheet.shape < 0.8, **style
        ),
        needed=True,
    )

    def further(suffix: str, part: Part, title: str, caption: str) -> list[Picture]:
        return _picture(
            title,
            caption,
            lambda figure: maps.map(
                frame,
                f"{_prefix(subject, lead)}_{suffix}",
                ax=figure.subplots(),
                title=f"{subject.response}: {(part.heading or title).lower()}",
                units=in_units(part.units, subject.units),
            ),
            sheet.figure_size(),
        )

    more = [further(key, part, *part.figure) for key, part in lead.parts.items() if part.figure]
    return sum(more, first + second)


def _precision(subject: Subject, rows: np.ndarray, when: str) -> list[Picture]:
    frame, units = _frame(subject), subject.units
    lead = {subject.lead.title: _prefix(subject, subject.lead)}
    latest, height = frame[rows], 4.6
    if len(latest) <= MOST_NAMES:
        latest = latest.assign(name=[subject.name(at) for at in latest.index])
        height = max(1.6 + 0.23 * len(latest), 3)
    both = ({"Direct": "direct"} if latest["direct"].count() else {}) | lead
    found = _picture(
        "Model against direct estimates",
        "The model draws noisy estimates towards what it expects, so a cloud that is flatter than "
        "the line is normal. One that lies to one side of it is a sign of bias.",
        lambda figure: plot.against_direct(
            frame, lead, against="direct", ax=figure.subplots(), units=units
        ),
        (5.8, 4.8),
    )
    if subject.plots is not None:
        counts = None if subject.of_plots else "n"
        found += _picture(
            "Gain by number of plots" if subject.of_plots else "Gain by sample size",
            "Below 1, the model is more precise than the direct estimate.",
            lambda figure: plot.ser_by_plots(frame, lead, n=counts, ax=figure.subplots()),
            (5.8, 4.8),
        )
    return found + _picture(
        f"95% intervals{when}",
        "Each area's interval should hold its true value 19 times in 20."
        + " The direct ones come from smoothed variances." * subject.contract.smoothed,
        lambda figure: plot.intervals(latest, both, ax=figure.subplots(), units=units),
        (10, height),
    )


def _picture(
    title: str,
    caption: str,
    draw: Callable[["Figure"], object],
    inches: tuple[float, float] | None = None,
    needed: bool = False,
) -> list[Picture]:
    """The picture, or none. It is drawn without pyplot, so that no notebook or window shows it."""
    import matplotlib as mpl
    from matplotlib.figure import Figure

    drawn = io.BytesIO()
    fonts = mpl.rcParams.find_all(r"^font\.(family|serif|sans-serif)$")
    with mpl.rc_context(), held_warnings():
        mpl.rcdefaults()  # a dark style would leave white text on the white page
        mpl.rcParams.update(fonts)  # the user's may be the only ones that have the areas' names
        figure = Figure(inches, layout="constrained")
        try:
            draw(figure)
        except InputError:
            if needed:
                raise
            return []
        figure.savefig(drawn, format="png", dpi=DPI, bbox_inches="tight")
    png = drawn.getvalue()
    width, height = (
        round(size * PIXELS_AN_INCH / DPI) for size in struct.unpack(">II", png[16:24])
    )
    return [Picture(title, caption, b64encode(png).decode(), width, height)]
