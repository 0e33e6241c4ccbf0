"""The column that a model was fitted to, for the sake of its units and its plot counts.

A frame does not record that. But a model's RMSE over its SER is the standard error that it was
given, and that error and the estimates themselves rule most columns out.
"""

import numpy as np
import pandas as pd

from geosae.errors import InputError
from geosae.inputs import frames
from geosae.inputs.estimates import estimator_names, read_estimates

CLOSE = 0.15  # the share by which a model's sum may differ from its response's


def responses_of(areas: pd.DataFrame, model: str) -> list[str]:
    """Every column that may be the model's response. A fact is safe if it holds for all."""
    if not {f"{model}_eblup", f"{model}_ser"} <= set(areas.columns):
        return []
    try:
        value, mse = read_estimates(areas, model)
        ser = frames.numbers(areas, f"{model}_ser")
    except InputError:  # a fault in another column is no reason to refuse a map
        return []
    given = mse / np.where(ser > 0, ser, np.nan) ** 2
    if not (used := np.isfinite(value + given)).any():
        return []
    columns = {name: own for name, own in _columns(areas).items() if np.isfinite(own[used]).all()}
    known = estimator_names(areas)
    if exact := [n for n in columns if n in known and _has_variances(areas, n, given, used)]:
        columns = {name: columns[name] for name in exact}
    elif model == "bhf" or f"{model}_slope" in areas.columns:
        return []  # a model of plots smooths no variances, so its plots are not those of any column
    extra = {
        name: int(np.isfinite(own[~used]).sum())
        for name, own in columns.items()
        if _agree(value[used], own[used], (given + mse)[used])
    }
    # A response has no value in the unsampled areas, where a predictor has one.
    return [name for name, count in extra.items() if count == min(extra.values())]


def plot_counts(areas: pd.DataFrame, estimator: str) -> np.ndarray | None:
    """An estimator's own, or else its response's. None if they are in doubt."""
    names = [estimator] if f"{estimator}_n" in areas.columns else responses_of(areas, estimator)
    if not names or any(f"{name}_n" not in areas.columns for name in names):
        return None
    first, *others = (frames.numbers(areas, f"{name}_n") for name in names)
    return first if all(np.array_equal(first, own, equal_nan=True) for own in others) else None


def _columns(areas: pd.DataFrame) -> dict[str, np.ndarray]:
    """The columns of numbers, but for the models' and those that only describe an estimate."""
    known = estimator_names(areas)
    parts = tuple(f"{name}_{end}" for name in known for end in ("eblup", "lo", "hi", "loo"))
    parts += tuple(f"{name}_{end}" for name in known for end in ("rmse", "se", "var", "cv", "n"))
    return {
        name: values.to_numpy(float, na_value=np.nan)
        for name, values in areas.items()
        if isinstance(name, str) and name not in parts and values.dtype.kind in "iuf"
    }


def _has_variances(areas: pd.DataFrame, name: str, given: np.ndarray, used: np.ndarray) -> bool:
    try:
        own = read_estimates(areas, name).variance
    except InputError:
        return False
    both = used & (own > 0)  # a model of plots finds a variance for an area of one plot, too
    return bool(both.any()) and np.allclose(own[both], given[both], atol=0)


def _agree(model: np.ndarray, direct: np.ndarray, variance: np.ndarray) -> bool:
    """Whether the sums are close, and the gaps no larger than the errors would make them."""
    gaps = model - direct
    close = abs(gaps.sum()) < CLOSE * np.abs(direct).sum()
    return bool(close and np.median(gaps**2 - variance) <= 0)
