"""The notes that several families of models have: on their variances, and on their neighbours."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geosae.fits.notes import REMARK, UNDERSTATED, WARNING, Kind, Note
from geosae.neighbours.graph import find_islands

ALIKE = "The data do not show that areas differ beyond what the predictors explain"
AT_ZERO = "The variance of the area effects is estimated at zero"
ZERO_ADJUSTED = Kind(
    "zero_adjusted",
    WARNING,
    AT_ZERO + ", which would put all estimates on the regression. Adjusted REML was used.{more}",
    ALIKE + ". A more cautious method of fitting was used, which allows that they do.",
)
ZERO_KEPT = Kind(
    "zero_kept",
    WARNING,
    AT_ZERO + ", so the estimates lie on the regression and their RMSEs may be too small.{more}",
    ALIKE + ". The estimates rest on the predictors alone, " + UNDERSTATED,
)
SECOND_PEAK = (
    "The likelihood has a second peak, at {place}, whose logarithm is only {lower_by:.2f} lower. "
    "The higher one was used. {errors} allow for both."
)
RIVAL = Kind(
    "rival",
    WARNING,
    SECOND_PEAK,
    "Another version of the model fits the data almost as well, " + UNDERSTATED,
)
HARMLESS_RIVAL = Kind(
    "harmless_rival", REMARK, SECOND_PEAK, "Another version of the model fits almost as well."
)
NOT_CONVERGED = Kind(
    "not_converged",
    WARNING,
    "The search for {what} did not converge. {advice}",
    "The fitting did not settle on one best answer. Compare the estimates with those of another "
    "model.",
)
BEST_FOUND = "These are the best values that it found; compare the estimates with those of "
ALL_ISLANDS = Kind(
    "all_islands",
    WARNING,
    "Every area is an island, so rho cannot be estimated and {then}. Check the polygons, or use "
    "knn weights.",
    "No area has a neighbour, so the model cannot use where the areas lie. Check the polygons.",
)
ISLANDS = Kind(
    "islands",
    WARNING,
    "{areas} are islands. Each has an independent effect of variance sigma2, which is less than "
    'its linked peers have when rho is high, so its RMSE may be too small. islands="nearest" links '
    "them.",
    "{areas} are islands, with no neighbour to learn from, " + UNDERSTATED,
)
UNLINKED = Kind(
    "unlinked", REMARK, "The linked areas form {groups:,} groups with no links between them."
)


def zero_note(adjusted: bool, mse_kind: str, more: str = "") -> Note:
    remedy = " The RMSEs are averaged over all values of sigma2 that the data allow."
    kind = ZERO_ADJUSTED if adjusted else ZERO_KEPT
    return kind(more=more + remedy * (mse_kind == "integrated"))


def rival_note(place: str, lower_by: float, mse_kind: str) -> Note:
    allowed_for = mse_kind in ("integrated", "rescued")
    kind = HARMLESS_RIVAL if allowed_for or mse_kind in ("bootstrap", "rho_known") else RIVAL
    errors = "The RMSEs" if allowed_for else 'mse="integrated" gives RMSEs that'
    return kind(place=place, lower_by=lower_by, errors=errors)


def graph_notes(
    areas: pd.DataFrame,
    weights: sparse.csr_array,
    then: str = "this is the plain Fay-Herriot model",
) -> Iterator[Note]:
    alone = find_islands(weights)
    if alone.all():
        yield ALL_ISLANDS(then=then)
    elif alone.any():
        yield ISLANDS(areas, alone)
    sizes = np.bincount(connected_components(weights, directed=False)[1])
    if (groups := int((sizes > 1).sum())) > 1:
        yield UNLINKED(groups=groups)
