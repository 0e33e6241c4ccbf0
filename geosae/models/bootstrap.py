"""The parametric bootstrap MSE of the area-level models.

Each round draws direct estimates from the fitted model and fits it again. Under
normality the MSE is g1 + g2, which is known exactly, plus the mean square of what the refitting
does to the BLUP, so only this small part is left to chance. The rounds also show the bias of
g1 + g2 at estimated parameters (Butar and Lahiri 2003, Journal of Statistical Planning and
Inference 112, 63-76). An excess is divided out, not subtracted, so that the MSE stays positive
(Hall and Maiti 2006, Journal of the Royal Statistical Society B 68, 221-238).
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from geosae.algebra.blup import Blup, Recipe
from geosae.algebra.regression import Regression
from geosae.models.options import Errors
from geosae.tasks import run_tasks, serial_blas

ROUNDS_A_TASK = 10
Seeds = list[np.random.SeedSequence]


class Refitting(Protocol):
    def refitter(self, fitted: Recipe, truth: Blup) -> Callable[[Regression], Blup]:
        """A function that fits other data on the same rows."""


def sum_of_rounds(work: Callable[[Seeds], np.ndarray], errors: Errors) -> np.ndarray:
    """``work`` gives a sum over one round for each seed."""
    rounds, executor = errors.rounds, errors.executor
    seeds = np.random.SeedSequence(errors.seed).spawn(rounds)
    tasks = [seeds[at : at + ROUNDS_A_TASK] for at in range(0, rounds, ROUNDS_A_TASK)]
    sums = run_tasks(
        work, tasks, total=len(tasks), label="Bootstrap", unit=" batches", executor=executor
    )
    return np.asarray(sum(sums))


def bootstrap_mse(
    fitted: Recipe, plug_in: np.ndarray, estimator: Refitting, errors: Errors
) -> np.ndarray:
    work = partial(_rounds, fitted, estimator)
    refitted, from_parameters = sum_of_rounds(work, errors) / errors.rounds
    too_high = refitted > plug_in
    divided = np.divide(plug_in**2, refitted, out=np.zeros(len(plug_in)), where=too_high)
    return np.where(too_high, divided, 2 * plug_in - refitted) + from_parameters


def _rounds(fitted: Recipe, estimator: Refitting, seeds: Seeds) -> np.ndarray:
    """Sums over these rounds: of g1 + g2, and of the squared change in the BLUP."""
    data, sums = fitted.data, np.zeros((2, len(fitted.data.y)))
    with serial_blas:
        truth = fitted.blup()
        refit = estimator.refitter(fitted, truth)
        for seed in seeds:
            direct = truth.simulate(np.random.default_rng(seed), 1)
            again = refit(data.with_response(direct[:, 0]))
            sums += again.plug_in_mse, (again.eblup - truth.predict(direct)[:, 0]) ** 2
    return sums
