"""Opening the fits that geosae 0.3.0 and earlier pickled, which name the classes of that time.

Each of those names gets a stand-in that only holds its fields. A fit's stand-in
rewrites them as version 2 of :mod:`geosae.storing`, and becomes the fit that this restores.
"""

import sys
from collections import namedtuple
from contextlib import suppress
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any, ClassVar

import numpy as np

from geosae.errors import InputError
from geosae.fits.catalogue import MODELS
from geosae.fits.contract import BENCHMARKED, RECONCILED, by_method
from geosae.fits.notes import CAUTION, KINDS, REMARK, WARNING, without_rmse
from geosae.fits.summary import Summary
from geosae.storing import TAG, restore, state_of, stored

# By old name: the tag, and then the fields if it was a named tuple.
PARTS = {
    "models.fit.Internals": "linear recipe objective log mse_source",
    "models.notes.Note": "note text serious",
    "models.results.Results": "results",
    "models.prediction.Prediction": "prediction",
    "models.covariance.ModelCovariance": "model_covariance",
    "models.covariance.JoinedCovariance": "joined_covariance",
    "models.covariance.MixedCovariance": "mixed_covariance",
    "totals.adjustment._Mixed": "mixed_covariance",
    "totals.adjustment._ToDirect": "covariance_to_direct",
    "totals.adjustment._ToGiven": "covariance_to_given",
    "models.regression.Regression": "regression",
    "models.estimation.Parameters": "sar_recipe",
    "models.spacetime_likelihood.SpaceTimeRecipe": "spacetime_recipe",
    "models.spacetime_likelihood.Panel": "panel",
    "models.spacetime_likelihood.Components": "spacetime_components sigma2 rho sigma2_time "
    "rho_time",
    "bayes.car.CarRecipe": "car_recipe",
    "bayes.mixture.Mixture": "mixture",
    "bayes.fit.Draws": "draws parameters areas",
    "bayes.hb_methods.HbProblem": "hb_problem",
    "bayes.area_posterior.Grid": "posterior_grid",
    "unit_level.trend_fit.Trends": "trends",
    "unit_level.trend_model.LineMixture": "line_mixture",
    "unit_level.visits.Record": "visits",
    "unit_level.visits.Region": "trend_region inner outer shares weights names sizes "
    "unsampled_strata",
}
# By old name: the tag, and the model unless the fields tell.
FITS = {
    "models.fit.Fit": ("fit", ""),
    "models.fit.GroupedFit": ("grouped_fit", ""),
    "models.spacetime.SpaceTimeFit": ("spacetime_fit", "stfh"),
    "bayes.fit.BayesFit": ("bayes_fit", "hb"),
    "unit_level.bhf.UnitFit": ("unit_fit", "bhf"),
    "unit_level.trend_fit.TrendFit": ("trend_fit", "trend"),
}
# Notes were only text. The first of these phrases that one has gives its kind.
PHRASES = {
    " are islands. ": "islands",
    "Every area is an island": "all_islands",
    " did not converge": "not_converged",
    "The chains mixed poorly": "poor_mixing",
    "which would put all estimates on the regression": "zero_adjusted",
    "so the estimates lie on the regression": "zero_kept",
    ", often a sign of ": "rho_adjusted",
    "so the RMSEs take it as known": "rho_known",
    ", so the RMSEs are averaged over ": "rho_averaged",
    "Adjusted REML was used instead.": "edge_adjusted",
    "The estimates rest on that": "edge_kept",
    "The likelihood has a second peak": "rival",
    " effects, a variance is estimated at zero": "singular",
    " is outside the years of the visits": "extrapolated",
    " are at the bound of ": "at_lower",
    "The estimates were benchmarked to ": BENCHMARKED,
    " were made to add up to ": RECONCILED,
}


@stored("lost")
class Lost:
    """In place of the covariance and the predictor, which version 0.1 did not keep."""

    def _refuse(self, *_: object) -> Any:
        raise InputError("This fit was saved by geosae 0.1, which kept less of it. Fit it again.")

    product = with_sums = blup = _refuse
    data = weights = property(_refuse)


class _OldPart:
    def _grid_draws(self) -> None:
        """Old fits hold this method of the problem, which is how the problem is found."""


class _OldFit:
    tag: ClassVar[str]
    model: ClassVar[str]

    def __setstate__(self, fields: dict[str, Any]) -> None:
        if (draws := fields.get("_draws")) is not None:
            fields["_draws"] = _draws(draws)
        old = state_of({key: own for key, own in fields.items() if key != "fits"})["fit"]
        old |= {"fits": fields["fits"]} if "fits" in fields else {}  # these are restored already
        state = {TAG: self.tag, "_contract": _contract(old, self.model)}
        if trends := old.get("_trends"):
            trends["notes"] = tuple(_note(own["text"], own["serious"]) for own in trends["notes"])
        kept = "_layout", "_mixture", "_draws", "_about", "_trends"
        state |= {key: old[key] for key in old if key in kept or (key[0] != "_" and key != "notes")}
        fit = restore({"version": 2, "fit": state})
        vars(self).update(vars(fit))
        self.__class__ = type(fit)


def install() -> None:
    """Put the stand-ins where pickle will look for them."""
    found: dict[str, Any] = {"models.summary.Summary": Summary}
    for key, (tag, *names) in ((key, layout.split()) for key, layout in PARTS.items()):
        kind: Any = namedtuple("Old", names) if names else type(key, (_OldPart,), {})
        found[key] = stored(tag, stand_in=True)(kind)
    found |= {key: type(key, (_OldFit,), {"tag": t, "model": m}) for key, (t, m) in FITS.items()}
    for key, stand_in in found.items():
        module, _, name = f"geosae.{key}".rpartition(".")
        setattr(_module(module), name, stand_in)


def _module(name: str) -> ModuleType:
    """The module of that name, or an empty one if it has gone."""
    with suppress(ModuleNotFoundError):
        return import_module(name)
    _module(name.rpartition(".")[0])
    return sys.modules.setdefault(name, ModuleType(name))


def _contract(old: dict[str, Any], model: str) -> dict[str, Any]:
    groups, results = old.get("fits", {}), old.get("_results") or _results_of_columns(old)
    starts = [f"{label}: " for label in [*groups, *old.get("failures", ())]]
    serious = {note["text"]: note["serious"] for note in results["notes"]}
    notes = [_note(text, serious.get(text, True), starts) for text in old["notes"]]
    by_value, kinds = len(notes) - len(results["notes"]), [note["kind"] for note in notes[::-1]]
    response, from_plots = old["_response"], model in ("bhf", "trend")
    contract = {
        TAG: "contract",
        "call": old.get("_call", ""),
        "groups": groups,
        "quantity": {TAG: "quantity", "response": response.name, "given": response.to_numpy()}
        | {"ids": old["_ids"], "from_plots": from_plots}
        | {"time": old.get("_time"), "year": old.get("year")},
        "results": results | {"notes": tuple(notes[by_value:])},
        "value_notes": tuple(notes[:by_value]),
        "adjustments": tuple(kind for kind in kinds if kind in (BENCHMARKED, RECONCILED)),
    }
    if not groups:
        return contract | _of_model(old, model or ("fh" if old["rho"] is None else "sfh"))
    first = vars(next(iter(groups.values()))._contract)
    shared = {key: first[key] for key in ("model_name", "heading", "log", "smoothed")}
    return contract | shared | {"title": f"{first['title']}, in {len(starts):,} groups"}


def _of_model(old: dict[str, Any], model: str) -> dict[str, Any]:
    title = heading = MODELS[model].title
    names = "sigma2", "rho", "sigma2_time", "rho_time", "sigma2_e"
    source = old["_variance_source"] or None
    components = {name: old[name] for name in names if old.get(name) is not None}
    found: dict[str, Any] = {"components": components, "evidence": source}
    if model == "bhf":
        plots = old["residuals"]
        residuals = {"standardised": plots["residual"].values, "predicted": plots["fitted"].values}
        found |= {"observations": len(plots), "evidence": f"{len(plots)} plots"}
        found["residuals"] = {TAG: "residuals", **residuals, "of_areas": False}
        found["mse_source"] = old["_mse_source"]
    elif model == "trend":
        count, heading = len(old["_trends"]["record"]["y"]), f"{title}, {old['year']:g}"
        found = {"observations": count, "evidence": f"{count} visits"}
        found["components"] = old["components"].to_dict()
    else:
        linear = dict(old.get("_internals") or {TAG: "linear", "recipe": Lost(), "objective": 0.0})
        found |= {key: linear.pop(key) for key in ("log", "mse_source") if key in linear}
        found["linear"] = linear
    if model == "hb":
        title = "Fay-Herriot" + " with CAR effects" * (old["rho"] is not None)
        heading = f"Bayesian {title}"
    found |= {"model_name": model, "title": by_method(title, old["method"]), "heading": heading}
    return found | {"variance_source": source, "smoothed": old["_smoothed"]}


def _note(text: str, serious: bool, group_starts: list[str] | None = None) -> dict[str, Any]:
    group = next((start for start in group_starts or () if text.startswith(start)), "")
    phrase = next((phrase for phrase in PHRASES if phrase in text), "")
    kind, level, plain = PHRASES.get(phrase, "untyped"), WARNING if serious else REMARK, ""
    if phrase:
        plain = KINDS[kind].manager.format(areas=text[len(group) :].partition(phrase)[0])
    level = CAUTION if group else {"extrapolated": CAUTION, "at_lower": REMARK}.get(kind, level)
    plain = group + plain if plain else without_rmse(text)
    return {TAG: "note", "kind": kind, "level": level, "text": text, "plain": plain}


def _draws(old: partial) -> dict[str, Any]:
    if (problem := getattr(old.func, "__self__", None)) is not None:
        return {TAG: "grid_draws", "problem": problem, "grid": old.args[0]}
    return {TAG: "draws", **dict(zip(["parameters", "areas"], old.args, strict=False))}


def _results_of_columns(old: dict[str, Any]) -> dict[str, Any]:
    value, rmse, lo, hi, flags = (
        old["estimates"][f"{old['name']}_{part}"].values
        for part in ("eblup", "rmse", "lo", "hi", "flag")
    )
    prediction = {"value": value, "mse": rmse**2, "below": value - lo, "above": hi - value}
    return {
        TAG: "results",
        "prediction": {TAG: "prediction", "covariance": Lost(), **prediction},
        "direct": old["_response"].to_numpy(),
        "variance": old["sampling_var"].to_numpy(),
        **{"flags": flags, "sizes": None, "of_totals": False, "notes": ()},
        "weights": np.full(len(value), np.nan),
    }
