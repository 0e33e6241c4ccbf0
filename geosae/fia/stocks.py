"""What the trees and conditions hold: volume, biomass, carbon, stems and basal area.

The results have a row for each ``value``, per acre of its plot, with its ``condition``.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from geosae.errors import InputError, listing, warn
from geosae.fia.columns import LEAST_POLE, Columns
from geosae.fia.design import MACROPLOT, MICROPLOT, SUBPLOT
from geosae.fia.land import CARBON_POOLS, Land, measured
from geosae.fia.question import Question
from geosae.fia.states import state_names
from geosae.fia.tables import Tables, positions

LIVE, DEAD, STANDING, GROWING_STOCK = 1, 2, 1, 2
POUNDS_A_TON = 2000
BASAL_AREA = 0.005454  # FIA's rounding of π / 576, from inches to square feet
MEASURES = {
    "volume": ["VOLCFNET"],
    "biomass": ["DRYBIO_AG"],
    "carbon": ["CARBON_AG", "CARBON_BG"],
}


def read_trees(
    tables: Tables, land: Land, columns: Columns, needed: list[str], optional: Sequence[str] = ()
) -> pd.DataFrame:
    """With the position of each one's ``plot``."""
    needed = ["CONDID", "DIA", *needed, *["SPCD"] * bool({"WOOD", "PRODUCT"} & {*columns.made})]
    # These are read in any case, so that the next question need not read the table again.
    usual = ["SPCD", "STATUSCD", "STANDING_DEAD_CD", "TPA_UNADJ", "VOLCFNET", "DRYBIO_AG"]
    among = "PLT_CN", land.numbers
    trees = tables.read("TREE", needed, among, optional=[*usual, *optional], labels=columns.tree)
    trees["plot"] = positions(trees["PLT_CN"], land.plots["CN"])
    check_states(land, trees["plot"].to_numpy(), "TREE")

    conditions = land.conditions
    bare = np.bincount(trees["plot"], minlength=len(land.plots)) == 0
    if len(lost := conditions.loc[bare[conditions["plot"]] & (conditions["BALIVE"] > 0), "PLT_CN"]):
        warn(
            f"TREE lacks the trees of {lost.nunique():,} plots that have basal area in COND: "
            f"{listing(lost.unique())}. They count as 0. Has the table been cut short?"
        )
    return trees


def check_states(land: Land, plot: np.ndarray, table: str) -> None:
    """A table that has nothing for a state with forest would give a total that looks right."""
    states, conditions = land.plots["STATECD"].to_numpy(), land.conditions
    forested = states[conditions.loc[conditions["in_land"], "plot"]]
    if len(absent := np.setdiff1d(forested, states[plot])):
        raise InputError(
            f"{table} has no rows for the evaluation's plots in {state_names(absent)}."
        )


def stocks(tables: Tables, land: Land, question: Question, columns: Columns) -> pd.DataFrame:
    attribute, growing_stock = question.attribute, question.trees == "growing_stock"
    needed = ["STATUSCD", "TPA_UNADJ", *MEASURES.get(attribute, []), *["TREECLCD"] * growing_stock]
    trees = read_trees(tables, land, columns, needed)
    live = trees["STATUSCD"] == LIVE
    if growing_stock:
        counted = live & (trees["TREECLCD"] == GROWING_STOCK) & (trees["DIA"] >= LEAST_POLE)
    elif question.trees == "dead":
        counted = _standing_dead(tables, land, trees)
    else:
        counted = live | _standing_dead(tables, land, trees) if attribute == "carbon" else live
    if attribute == "volume":
        counted &= trees["VOLCFNET"].notna() | (trees["DIA"] >= LEAST_POLE)
    trees = trees[counted & trees["TPA_UNADJ"].notna()]
    trees = trees.assign(condition=land.condition_of(trees, "TREE"))
    trees = trees[land.conditions["in_land"].to_numpy()[trees["condition"]]]

    plot, inches = trees["plot"].to_numpy(), trees["DIA"].to_numpy(float)
    large = inches >= land.plots["MACRO_BREAKPOINT_DIA"].replace(0, np.nan).to_numpy(float)[plot]
    kind = np.select([inches < LEAST_POLE, large], [MICROPLOT, MACROPLOT], SUBPLOT)
    stems = trees["TPA_UNADJ"].to_numpy(float) * land.factors(plot, kind)
    if attribute == "carbon":
        return _carbon(land, trees, stems, question)
    if attribute == "trees":
        return trees.assign(value=stems)
    if attribute == "basal_area":
        return trees.assign(value=stems * BASAL_AREA * measured(trees["DIA"], "trees") ** 2)
    each = measured(trees[MEASURES[attribute][0]], "trees")
    return trees.assign(value=stems * each / (POUNDS_A_TON if attribute == "biomass" else 1))


def _standing_dead(tables: Tables, land: Land, trees: pd.DataFrame) -> pd.Series:
    """As EVALIDator counts them. Early inventories may not say which of the dead trees stood."""
    dead, code = (trees["STATUSCD"] == DEAD) & trees["TPA_UNADJ"].notna(), trees["STANDING_DEAD_CD"]
    if code.isna().all() and "STANDING_DEAD_CD" not in tables.columns("TREE"):
        if dead.any():
            warn(
                f"TREE has no STANDING_DEAD_CD, so all {dead.sum():,} dead trees count as standing."
            )
        return dead
    visits = land.plots[["STATECD", "INVYR"]].iloc[trees["plot"][dead]]
    coded = visits.assign(coded=code[dead].notna().to_numpy()).groupby(["STATECD", "INVYR"]).any()
    if years := [
        f"{state_names([state])} {year:g}" for state, year in coded.index[~coded["coded"]]
    ]:
        warn(
            f"No dead tree of {listing(years, 30)} has a STANDING_DEAD_CD, so none counts as "
            "standing, as in FIA's own totals. Use other years for dead trees and their carbon."
        )
    return dead & (code == STANDING)


def _carbon(land: Land, trees: pd.DataFrame, stems: np.ndarray, question: Question) -> pd.DataFrame:
    """A choice among the trees leaves out the pools that are not in trees."""
    is_dead = trees["STATUSCD"].to_numpy() == DEAD
    pools = [
        trees.assign(
            value=stems * measured(trees[column], "trees") / POUNDS_A_TON,
            POOL=np.array([pool, "DEAD_WOOD"], object)[is_dead.astype(int)],
        )
        for column, pool in [("CARBON_AG", "AG_LIVE"), ("CARBON_BG", "BG_LIVE")]
    ]
    of_trees = set(question.tree_filter.names) - {"POOL", *land.conditions.columns}
    if question.trees == "live" and not of_trees:
        shares = land.shares()
        for column, pool in CARBON_POOLS.items():
            tons = measured(land.conditions[column].iloc[shares["condition"]], "conditions")
            pools.append(shares.assign(value=shares["value"] * tons, POOL=pool))
    return pd.concat(pools, ignore_index=True)
