"""The plots of the chosen evaluations, with their strata and adjustment factors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from geosae.errors import InputError, check_count, listing, warn
from geosae.fia.columns import Columns
from geosae.fia.states import state_names
from geosae.fia.strata import Strata
from geosae.fia.tables import Tables, positions, taken

# In the order of FIA's codes for the kinds of plot, 1 to 3.
FACTORS = ["ADJ_FACTOR_SUBP", "ADJ_FACTOR_MICR", "ADJ_FACTOR_MACR"]
SUBPLOT, MICROPLOT, MACROPLOT = 1, 2, 3
PLOT_COLUMNS = ["CN", "STATECD", "COUNTYCD", "INVYR"]
PLACE = ["STATECD", "UNITCD", "COUNTYCD", "PLOT"]  # what a plot keeps from visit to visit
OPTIONAL = [
    "PREV_PLT_CN", "UNITCD", "PLOT", "MEASYEAR", "MEASMON", "REMPER", "LON", "LAT", "DESIGNCD",
    "MACRO_BREAKPOINT_DIA", "PLOT_STATUS_CD", "KINDCD",
]  # fmt: skip
OFF_PANEL = 9999  # the INVYR of extra visits, made for studies of forest health


@dataclass(frozen=True)
class Design:
    """``plots`` has FIA's columns, and ``evalid``, ``year``, ``unit`` and ``stratum``."""

    plots: pd.DataFrame
    strata: Strata

    def panels(self) -> list[int]:
        """The inventory years in which each evaluation has two plots or more."""
        counts = pd.crosstab(self.plots["INVYR"], self.plots["evalid"])
        return [int(year) for year in counts.index[(counts >= 2).all(axis=1)] if year != OFF_PANEL]

    def panel(self, year: int, forest: np.ndarray) -> tuple[Strata, bool]:
        """One year's plots, standing for all the land, and whether strata had to be merged."""
        if check_count("panel", year, 1900) not in self.panels():
            raise InputError(
                f"There is no panel {year} in each of the evaluations "
                f"{listing(self.plots['evalid'].unique())}. They have "
                f"{listing(self.panels(), 30) or 'none in common'}. year= chooses others."
            )
        strata, merged = self.strata.of_panel((self.plots["INVYR"] == year).to_numpy(), forest)
        return strata, bool(merged.any())


def warn_of_merges(years: list[int]) -> None:
    if years:
        warn(
            f"In the panels of {listing(years, 30)}, strata with fewer than two plots were merged "
            "with those most alike in their share of forest."
        )


def read_design(tables: Tables, evaluations: pd.DataFrame, columns: Columns) -> Design:
    units = tables.read("POP_ESTN_UNIT", ["CN", "EVAL_CN", "AREA_USED", "P1PNTCNT_EU"])
    units = units[units["EVAL_CN"].isin(evaluations.index)].sort_values("CN")
    strata = tables.read(
        "POP_STRATUM",
        ["CN", "P1POINTCNT", *FACTORS[:2]],
        ("ESTN_UNIT_CN", pd.Index(units["CN"], dtype=object)),
        optional=["P2POINTCNT", FACTORS[2]],
    ).sort_values("CN")
    assigned = tables.read(
        "POP_PLOT_STRATUM_ASSGN", ["PLT_CN"], ("STRATUM_CN", pd.Index(strata["CN"], dtype=object))
    ).sort_values("PLT_CN")
    unit = positions(strata["ESTN_UNIT_CN"], units["CN"])
    evaluation = evaluations.index.get_indexer(units["EVAL_CN"])[unit]
    stratum = positions(assigned["STRATUM_CN"], strata["CN"])
    if (empty := np.bincount(evaluation[stratum], minlength=len(evaluations)) == 0).any():
        raise InputError(
            f"The evaluations {listing(evaluations['evalid'][empty])} have no plots in "
            "POP_STRATUM and POP_PLOT_STRATUM_ASSGN."
        )

    plots = read_plots(tables, columns, evaluations["state"])
    at = positions(assigned["PLT_CN"], plots["CN"])
    if (at < 0).any():
        raise InputError(
            f"PLOT lacks {(at < 0).sum():,} of the evaluations' {len(at):,} plots: "
            f"{listing(assigned['PLT_CN'][at < 0])}. Use the whole of each state's tables."
        )
    plots = plots.iloc[at].reset_index(drop=True)
    for name in FACTORS:
        plots[name] = strata[name].to_numpy(float)[stratum]
    for name in "evalid", "year":
        plots[name] = evaluations[name].array[evaluation[stratum]]
    plots["unit"], plots["stratum"] = (
        strata[n].to_numpy()[stratum] for n in ("ESTN_UNIT_CN", "CN")
    )

    _check_apart(plots, evaluations)

    per_point = (units["AREA_USED"] / units["P1PNTCNT_EU"]).to_numpy(float)
    area = per_point[unit] * strata["P1POINTCNT"].to_numpy(float)
    count = _counts(strata, np.bincount(stratum, minlength=len(strata)))
    if (unknown := (count > 0) & ~(np.isfinite(area) & (area >= 0))).any():
        raise InputError(
            f"The strata {listing(strata['CN'][unknown])} have no area: AREA_USED, P1PNTCNT_EU or "
            "P1POINTCNT is empty."
        )
    area = np.where(count > 0, area, 0)
    if abs(share := area.sum() / units["AREA_USED"].sum() - 1) > 1e-3:
        warn(f"The strata with plots add up to {1 + share:.1%} of the evaluations' area.")
    return Design(plots, Strata(stratum, count, area, unit, evaluation))


def read_plots(tables: Tables, columns: Columns, states: pd.Series) -> pd.DataFrame:
    """Every visit in these states. An evaluation that crosses states has the code 99."""
    plots = tables.read("PLOT", PLOT_COLUMNS, optional=OPTIONAL, labels=columns.plot)
    if columns.geometry:
        places = tables.read("PLOTGEOM", ["CN"], labels=columns.geometry)
        at = positions(plots["CN"], places["CN"])
        plots = plots.assign(**{name: taken(places[name], at) for name in columns.geometry})
    plots = plots.assign(FIPS=plots["STATECD"] * 1000 + plots["COUNTYCD"])
    return plots if (states == 99).any() else plots[plots["STATECD"].isin(states)]


def _check_apart(plots: pd.DataFrame, evaluations: pd.DataFrame) -> None:
    """A plot has a new control number at each visit, but keeps its own number."""
    again = plots.duplicated(PLACE) & ~plots.duplicated([*PLACE, "evalid"]) & plots["PLOT"].notna()
    if (twice := plots["CN"].duplicated() | again).any():
        raise InputError(
            f"{twice.sum():,} plots are in two strata of the evaluations "
            f"{listing(evaluations['evalid'])} of {state_names(evaluations['state'])}, and would "
            "count twice. Name evaluations of separate land with evalid=."
        )
    for state, own in evaluations.groupby("state"):
        if own["year"].nunique() > 1:
            warn(
                f"The evaluations {listing(own['evalid'])} of {state_names([state])} are of "
                "different years. They are added up, which is right only for separate land."
            )


def _counts(strata: pd.DataFrame, found: np.ndarray) -> np.ndarray:
    """Plots that FIA counts but the tables lack are zeros, as they are in FIA's own totals."""
    stated = strata["P2POINTCNT"].to_numpy(float)
    if (differs := np.abs(stated - found) > 0).any():
        warn(
            f"POP_STRATUM counts {stated[differs].sum():,.0f} plots in the strata "
            f"{listing(strata['CN'][differs])}, and {found[differs].sum():,} are assigned to them. "
            "Any that are missing count as zeros. Is this a part of the database?"
        )
    count = np.fmax(stated, found)
    if (count == 1).any():
        warn(
            f"The strata {listing(strata['CN'][count == 1])} have one plot each. Its square stands "
            "in for their variance, which errs on the large side."
        )
    return count
