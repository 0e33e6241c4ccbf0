"""A fitted trend: the region's mean or total in any year, its slope, and each area's."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from geosae.errors import InputError, check_number
from geosae.fits.results import Results, interval_columns
from geosae.inputs import frames
from geosae.models.area.notes import Note, warn_of
from geosae.models.bayes.fit import BayesFit, mixture_prediction
from geosae.models.bayes.mixture import Mixture
from geosae.models.trend.model import LineMixture
from geosae.models.trend.visits import Record
from geosae.survey.means import Hajek
from geosae.survey.plot_means import plot_means

SLOPE = np.array([0.0, 1.0])


@dataclass(frozen=True)
class Trends:
    """In the response's units, with intercepts at the first time."""

    record: Record
    labels: pd.DataFrame  # the areas' index, and a column that names them
    areas: LineMixture
    shared: np.ndarray  # by area, a root of what the errors of their lines have in common
    region: LineMixture | None
    complete: np.ndarray
    lower: float | None
    notes: tuple[Note, ...]

    def rows(self, years: np.ndarray) -> np.ndarray:
        return np.stack([np.ones_like(years), years - self.record.time.min()], axis=-1)

    def outside(self, years: np.ndarray) -> dict[str, np.ndarray]:
        first, last = self.record.time.min(), self.record.time.max()
        return {"forecast": years > last, "backcast": years < np.floor(first)}

    def fields(self, name: str, response: str, year: float) -> dict[str, Any]:
        """What a fit holds for one year, with a warning for each serious note."""
        record, size, row = self.record, len(self.labels), self.rows(np.array(year))
        mixture, sizes = self.areas.along(row), record.region.sizes
        shared = np.hstack([row @ self.shared, mixture.shared()])
        prediction = mixture_prediction(mixture, self.lower, shared).only(self.complete)
        then = np.floor(record.time) == np.floor(year)
        direct, variance = plot_means(record.y[then], record.area[then], size)
        flags = {
            "no_predictor": ~self.complete,
            "unsampled": np.bincount(record.area, minlength=size) == 0,
        }
        outside = self.outside(np.full(size, year))
        notes = list(self.notes)
        if any(beyond.any() for beyond in outside.values()):
            text = (
                f"{year:g} is outside the years of the visits. Its estimates take each line to go "
                "on straight, and their intervals do not allow for a change of course."
            )
            notes.insert(0, Note(text))
        results = Results(
            prediction,
            direct,
            variance,
            frames.flags(**flags, **outside),
            sizes,
            False,
            np.ones(size) if sizes is None else sizes,
            tuple(notes),
        )
        by_value = list(results.value_notes(self.labels, False, signed=bool((record.y < 0).any())))
        warn_of(name, by_value)
        estimates = results.columns(name, self.labels.index)
        for part, values in slope_columns(self.areas.along(SLOPE)).items():
            column = f"{name}_slope" + f"_{part}" * (part != "eblup")
            estimates[column] = np.where(self.complete, values, np.nan)
        return {
            "year": year,
            "estimates": estimates,
            "sampling_var": pd.Series(variance, self.labels.index),
            "notes": tuple(note.text for note in [*by_value, *notes]),
            "_response": pd.Series(direct, name=response),
            "_results": results,
            "_mixture": mixture,
            "_unadjusted": prediction,
        }


def slope_columns(slopes: Mixture, times: float = 1.0) -> dict[str, np.ndarray]:
    columns = interval_columns(mixture_prediction(slopes))
    del columns["cv"]
    return {part: times * values for part, values in columns.items()} | {"prob": slopes.exceeds(0)}


@dataclass(frozen=True, eq=False, repr=False)
class TrendFit(BayesFit):
    """What :func:`geosae.fit_trend` returns.

    ``params`` is the line of a typical plot, and not the region's. ``sigma2`` is the variance of a
    visit about its plot's line. By REML, ``posterior`` holds the estimates, as ``mean``.

    Attributes
    ----------
    year, years
        The year that ``estimates`` is for, and those of the first and the last visit.
    components
        The standard deviations and correlations of the effects. Intercepts are at the first time.
    """

    year: float = field(kw_only=True)
    components: pd.Series = field(kw_only=True)
    _trends: Trends = field(kw_only=True)
    _reads_response: ClassVar[bool] = False
    _optional_parts: ClassVar[tuple[str, ...]] = tuple(
        f"slope{part}" for part in ("", "_rmse", "_lo", "_hi", "_prob")
    )

    @property
    def years(self) -> tuple[float, float]:
        return float(self._trends.record.time.min()), float(self._trends.record.time.max())

    @property
    def _observations(self) -> int:
        return len(self._trends.record.y)

    @property
    def _components(self) -> dict[str, float]:
        return {str(name): value for name, value in self.components.items()}

    @property
    def _evidence(self) -> str:
        return f"{self._observations} visits"

    @property
    def _model(self) -> tuple[str, str]:
        return "trend", "Trend of plots"

    def __repr__(self) -> str:
        return f"<{self._title}: {self.formula}, {self._evidence}>"

    def predict(
        self, years: Iterable[float] | float | None = None, *, total: bool = False
    ) -> pd.DataFrame:
        """The whole region's mean or total, by default in each year of the visits' span.

        The columns are ``eblup``, ``rmse``, ``cv``, ``lo``, ``hi`` and ``flag``, which is
        ``forecast`` after the last visit and ``backcast`` before the first.
        """
        if years is None:
            years = range(int(np.floor(self.years[0])), int(np.floor(self.years[1])) + 1)
        given = (
            list(years) if isinstance(years, Iterable) and not isinstance(years, str) else [years]
        )
        wanted, trends = np.array([check_number("years", year) for year in given]), self._trends
        mixture, times = self._region().along(trends.rows(wanted)), self._multiplier(total)
        columns = interval_columns(mixture_prediction(mixture, trends.lower))
        columns = {
            part: values * (1 if part == "cv" else times) for part, values in columns.items()
        }
        columns["flag"] = frames.flags(**trends.outside(wanted))
        return pd.DataFrame(columns, pd.Index(given, name="year"))

    def slope(self, *, total: bool = False) -> pd.Series:
        """The yearly change of the whole region's mean or total.

        ``eblup``, ``rmse``, ``lo`` and ``hi``, and ``prob``, the probability of an increase.
        """
        columns = slope_columns(self._region().along(SLOPE), self._multiplier(total))
        return pd.Series({part: float(values[0]) for part, values in columns.items()}, name="slope")

    def annual(self, *, total: bool = False) -> pd.DataFrame:
        """The region's ``direct`` estimate from each year's ``n`` visits alone, and its ``se``.

        Each visit is weighted by its stratum's size over the stratum's visits in all years.
        """
        record, times = self._trends.record, self._multiplier(total)
        years, year = np.unique(np.floor(record.time).astype(np.int64), return_inverse=True)
        region, averager = record.region, Hajek(year, len(years))
        by_area = region.names[0] == "area"
        stratum = region.outer if by_area else region.inner
        sizes = (
            region.weights
            if region.weights is not None
            else np.bincount(region.inner, minlength=len(region.shares))
        )
        weights = (sizes @ region.shares if by_area else sizes)[stratum] / np.bincount(stratum)[
            stratum
        ]
        direct, variance = averager.mean(record.y, weights), averager.variance(record.y, weights)
        columns = {
            "direct": times * direct,
            "se": times * np.sqrt(variance),
            "n": np.bincount(year),
        }
        return pd.DataFrame(columns, pd.Index(years, name="year"))

    def at(self, year: float, *, name: str | None = None) -> "TrendFit":
        """The same fit with the areas' estimates for another year, to attach or to aggregate."""
        self._check_unadjusted()
        name, year = (
            frames.check_prefix(self.name if name is None else name),
            check_number("year", year),
        )
        fields = self._trends.fields(name, str(self._response.name), year)
        return replace(
            self,
            name=name,
            _call=f"{self._call}\nfit = fit.at({year:.15g}, name={name!r})",
            **fields,
        )

    def _region(self) -> LineMixture:
        trends = self._trends
        frames.refuse(trends.labels, ~trends.complete, "The whole has no trend, for lack of strata")
        if trends.region is None:
            raise InputError("The trend of all the areas together needs their sizes. Pass size=.")
        return trends.region

    def _multiplier(self, total: bool) -> float:
        sizes = self._trends.record.region.sizes
        if total and sizes is None:
            raise InputError(
                "A total needs the region's size. Fit with stratum_size=, or with areas and size=."
            )
        return float(sizes.sum()) if total and sizes is not None else 1.0

    def _facts(self) -> dict[str, Any]:
        facts, trends = super()._facts(), self._trends
        facts = facts | {"Variances": None, "Total": None, "Areas": None}
        if self.method == "reml":
            facts["Log-likelihood"] = self._likelihood_text
        if trends.region is not None and trends.complete.all():
            slope = self.slope()
            facts["Slope"] = (
                f"{slope['eblup']:+.4g} a year (95%: {slope['lo']:.4g} to {slope['hi']:.4g}); the "
                f"probability of an increase is {_probability(slope['prob'])}"
            )
        ends = {label: facts.pop(label) for label in ("Median CV", "Median SER")}
        return facts | {"Estimates for": f"{self.year:g}"} | ends


def _probability(value: float) -> str:
    return "over 0.999" if value > 0.999 else "under 0.001" if value < 0.001 else f"{value:.3f}"
