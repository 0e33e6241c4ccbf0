"""A fitted model, and the fits of several groups as one."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from geosae.algebra.blup import Recipe
from geosae.fits.results import Results
from geosae.fits.summary import Summary, p_value, summary_text

METHODS = {
    "moment": "the moment method",
    "adjusted_reml": "adjusted REML",
    "bayes": "hierarchical Bayes",
}


class Internals(NamedTuple):
    """What tests and diagnostics need of a fit."""

    parameters: Recipe
    objective: float  # the method's log-likelihood at its peak, up to a constant of the data
    log: bool
    mse_source: str


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What :func:`geosae.fit_fh` and :func:`geosae.fit_sfh` return, and the base of other fits.

    Attributes
    ----------
    formula, method, name
        As given.
    params, bse
        The coefficients and their standard errors, by term.
    sigma2
        The variance of the area effects; in the spatial model, of their innovations.
    rho
        The spatial autocorrelation, or None for the plain model.
    loglik, aic, bic
        From the ordinary Gaussian likelihood at the estimates, whatever the method, and
        before any adjustment of them.
    estimates
        The columns that ``attach`` appends, on the areas' index.
    sampling_var
        The variances that the model used; NaN for areas outside the fit.
    notes
        What to worry about, as at the end of the summary.
    effect_scale
        Each area's multiple of ``sigma2`` under linear or log-linear smoothing; else None.
    """

    formula: str
    method: str
    name: str
    params: pd.Series
    bse: pd.Series
    sigma2: float
    rho: float | None
    loglik: float
    estimates: pd.DataFrame
    sampling_var: pd.Series
    notes: tuple[str, ...]
    effect_scale: pd.Series | None = field(default=None, kw_only=True)
    _variance_source: str = field(kw_only=True)
    _smoothed: bool = field(kw_only=True)
    _response: pd.Series = field(kw_only=True)
    _ids: pd.Series | None = field(kw_only=True)
    # A fit that was pickled by version 0.1 has neither of these.
    _results: Results | None = field(default=None, kw_only=True)
    _internals: Internals | None = field(default=None, kw_only=True)
    _call: str = field(default="", kw_only=True)  # Python that would repeat the fit
    _reads_response: ClassVar[bool] = True  # from the areas, and not from plots

    @property
    def aic(self) -> float:
        return 2 * self._parameter_count - 2 * self.loglik

    @property
    def bic(self) -> float:
        return float(np.log(self._observations)) * self._parameter_count - 2 * self.loglik

    @property
    def _observations(self) -> int:
        """How many values the likelihood is of."""
        return int(self.sampling_var.count())

    @property
    def _likelihood_text(self) -> str:
        return f"{self.loglik:.2f} (AIC {self.aic:.2f}, BIC {self.bic:.2f})"

    @property
    def _components(self) -> dict[str, float]:
        """The parameters other than the coefficients."""
        return {"sigma2": self.sigma2} | ({} if self.rho is None else {"rho": self.rho})

    @property
    def _parameter_count(self) -> int:
        return len(self.params) + len(self._components)

    @property
    def _evidence(self) -> str:
        """What the likelihood is of. Only fits that agree in this can be compared by it."""
        return self._variance_source

    @property
    def _model(self) -> tuple[str, str]:
        """Its method on a frame, and its name."""
        return ("fh", "Fay-Herriot") if self.rho is None else ("sfh", "Spatial Fay-Herriot")

    @property
    def _title(self) -> str:
        return f"{self._model[1]} by {METHODS.get(self.method, self.method.upper())}"

    def __repr__(self) -> str:
        return f"<{self._title}: {self.formula}, {len(self.estimates):,} areas>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def summary(self) -> Summary:
        """The model, its parameters, the precision gained, and notes on what to worry about."""
        return summary_text(self._title, self._facts(), self._table(), self.notes)

    def _facts(self) -> dict[str, Any]:
        internals = self._internals
        components = {
            name: format(value, ".4f" if name.startswith("rho") else ".6g")
            for name, value in self._components.items()
        }
        if self.effect_scale is not None and self.effect_scale.nunique() > 1:
            least, most = self.effect_scale.agg(["min", "max"])
            components["sigma2"] += f", times {least:.2f} to {most:.2f} by area"
        return {
            "Formula": self.formula + (", on the log scale" if internals and internals.log else ""),
            "Areas": _area_count(self),
            "Variances": self._variance_source,
            **components,
            "Log-likelihood": self._likelihood_text,
            "MSE": internals and internals.mse_source,
            **_precision_facts(self),
        }

    def _table(self) -> pd.DataFrame:
        z = self.params / self.bse
        return pd.DataFrame(
            {
                "estimate": self.params.map("{:.6g}".format),
                "std. error": self.bse.map("{:.6g}".format),
                "z": z.map("{:.2f}".format),
                "p": (2 * ndtr(-z.abs())).map(p_value),
            }
        )


@dataclass(frozen=True, eq=False, repr=False)
class GroupedFit:
    """What ``by=`` returns: one model, fitted to each group apart.

    It can be attached, aggregated and benchmarked as a :class:`Fit` can.

    Attributes
    ----------
    fits, failures
        By group: its :class:`Fit`, or the reason that it has none.
    formula, name, estimates, sampling_var, notes
        As in :class:`Fit`, for all areas. Those of a failed group have the flag ``failed``.
    """

    formula: str
    name: str
    fits: dict[Any, Fit]
    failures: dict[Any, str]
    estimates: pd.DataFrame
    sampling_var: pd.Series
    notes: tuple[str, ...]
    _response: pd.Series = field(kw_only=True)
    _ids: pd.Series | None = field(kw_only=True)
    _results: Results = field(kw_only=True)
    _call: str = field(default="", kw_only=True)
    _reads_response: ClassVar[bool] = True

    @property
    def _title(self) -> str:
        groups = len(self.fits) + len(self.failures)
        return f"{next(iter(self.fits.values()))._title}, in {groups:,} groups"

    def __repr__(self) -> str:
        return f"<{self._title}: {self.formula}, {len(self.estimates):,} areas>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def summary(self) -> Summary:
        """Each group's parameters, the precision gained, and notes on what to worry about."""
        table = pd.DataFrame(
            [
                {"areas": len(fit.estimates), **fit._components, **fit.params}
                for fit in self.fits.values()
            ],
            index=[str(label) for label in self.fits],
        )
        facts = {"Formula": self.formula, "Areas": _area_count(self), **_precision_facts(self)}
        text = table.map("{:.4g}".format, na_action="ignore").fillna("")
        text["areas"] = table["areas"].map("{:,}".format)
        return summary_text(self._title, facts, text, self.notes)


AnyFit = Fit | GroupedFit


def members(fit: AnyFit) -> list[Fit]:
    """The groups' fits, or else the fit itself."""
    return list(fit.fits.values()) if isinstance(fit, GroupedFit) else [fit]


def _area_count(fit: AnyFit) -> str:
    return f"{len(fit.estimates):,}, of which {fit.sampling_var.count():,} are in the fit"


def _precision_facts(fit: AnyFit) -> dict[str, str | None]:
    cv, ser = (fit.estimates[f"{fit.name}_{part}"].dropna() for part in ("cv", "ser"))
    share = np.nan if fit._results is None else fit._results.gap().share
    return {
        "Median CV": f"{cv.median():.1f}%" if len(cv) else None,
        "Median SER": f"{ser.median():.2f} (below 1 is a gain)" if len(ser) else None,
        "Total": None if np.isnan(share) else f"{share:+z.1%} from the direct total",
    }
