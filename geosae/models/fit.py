"""A fitted model, and how its estimates go back on the areas."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from geosae.errors import InputError
from geosae.inputs import frames
from geosae.inputs.frames import Frame
from geosae.inputs.ids import loose_key


class Summary(str):
    """Text that a notebook shows as it is, without quotes."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What :func:`geosae.fit_fh` and :func:`geosae.fit_sfh` return.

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
        From the ordinary Gaussian likelihood at the estimates, whatever the method.
    estimates
        The columns that ``attach`` appends, on the areas' index.
    sampling_var
        The variances that the model used; NaN for areas outside the fit.
    notes
        What to worry about, as at the end of the summary.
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
    _variance_source: str = field(kw_only=True)
    _smoothed: bool = field(kw_only=True)
    _response: pd.Series = field(kw_only=True)
    _ids: pd.Series | None = field(kw_only=True)

    @property
    def aic(self) -> float:
        return 2 * self._parameter_count - 2 * self.loglik

    @property
    def bic(self) -> float:
        return float(np.log(self.sampling_var.count())) * self._parameter_count - 2 * self.loglik

    @property
    def _parameter_count(self) -> int:
        return len(self.params) + (1 if self.rho is None else 2)

    @property
    def _title(self) -> str:
        method = "the moment method" if self.method == "moment" else self.method.upper()
        return f"{'Fay-Herriot' if self.rho is None else 'Spatial Fay-Herriot'} by {method}"

    def __repr__(self) -> str:
        return f"<{self._title}: {self.formula}, {len(self.estimates):,} areas>"

    def summary(self) -> str:
        """The model, its parameters, the precision gained, and notes on what to worry about."""
        in_fit = self.sampling_var.count()
        cv, ser = (self.estimates[f"{self.name}_{part}"].dropna() for part in ("cv", "ser"))
        facts = {
            "Formula": self.formula,
            "Areas": f"{len(self.estimates):,}, of which {in_fit:,} are in the fit",
            "Variances": self._variance_source,
            "sigma2": f"{self.sigma2:.6g}",
            "rho": None if self.rho is None else f"{self.rho:.4f}",
            "Log-likelihood": f"{self.loglik:.2f} (AIC {self.aic:.2f}, BIC {self.bic:.2f})",
            "Median CV": f"{cv.median():.1f}%" if len(cv) else None,
            "Median SER": f"{ser.median():.2f} (below 1 is a gain)" if len(ser) else None,
        }
        z = self.params / self.bse
        table = pd.DataFrame(
            {
                "estimate": self.params.map("{:.6g}".format),
                "std. error": self.bse.map("{:.6g}".format),
                "z": z.map("{:.2f}".format),
                "p": (2 * ndtr(-z.abs())).map(lambda p: f"{p:.3f}" if p >= 0.001 else "<0.001"),
            }
        )
        notes = self.notes or ("Nothing stands out.",)
        lines = [self._title, "=" * len(self._title)]
        lines += [f"{label:<16}{value}" for label, value in facts.items() if value is not None]
        lines += ["", table.to_string(col_space=9), "", "Notes"]
        lines += [fill(note, 88, initial_indent="- ", subsequent_indent="  ") for note in notes]
        return Summary("\n".join(lines))


def attach(areas: Frame, fit: Fit) -> Frame:
    """Append a fit's columns to the areas that it was fitted on, or to some of them.

    Rows are matched by their index labels.
    """
    frames.check_frame(areas)
    if not isinstance(fit, Fit):
        raise InputError(f"attach takes a fit from fit_fh or fit_sfh, not {type(fit).__name__}.")
    labels = fit.estimates.index
    rows: Any
    if labels.equals(areas.index):
        rows = slice(None)
    elif labels.has_duplicates:
        raise InputError(
            "The fit's index repeats labels, so it can only be attached to rows in the order "
            "that it was fitted in."
        )
    else:
        rows = labels.to_flat_index().get_indexer(areas.index.to_flat_index())
        if (rows < 0).any():
            raise InputError(
                f"The fit does not know the index labels of {frames.name_rows(areas, rows < 0)}. "
                "Attach it to the frame that it was fitted on."
            )
    for name, changed in _differences(areas, fit, rows):
        if changed.any():
            raise InputError(
                f"{name!r} is not what the fit was given in {frames.name_rows(areas, changed)}. "
                "Were the rows relabelled or the values changed? Attach the fit to the frame "
                "that it was fitted on, or fit again."
            )
    return frames.append(areas, {name: v.array[rows].copy() for name, v in fit.estimates.items()})


def _differences(areas: pd.DataFrame, fit: Fit, rows: Any) -> Iterator[tuple[Hashable, np.ndarray]]:
    """Where the response or the id has changed, as it does when an index is reset."""
    name = fit._response.name
    if name in areas.columns:
        now, then = frames.numbers(areas, name), fit._response.to_numpy()[rows]
        yield name, ~np.isclose(now, then, rtol=1e-6, atol=0, equal_nan=True)
    ids = fit._ids
    if ids is not None and list(areas.columns).count(ids.name) == 1:
        both = areas[ids.name].array, ids.array[rows]
        if not both[0].equals(both[1]):
            now, then = (np.array([loose_key(str(key)) for key in keys]) for keys in both)
            yield ids.name, now != then
