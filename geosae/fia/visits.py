"""The plots as points, with their values and their design."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geosae.errors import InputError, listing, warn
from geosae.fia.change import midpoint_years
from geosae.fia.columns import Columns
from geosae.fia.design import FACTORS, OFF_PANEL, PLACE, Design, read_plots
from geosae.fia.question import Question
from geosae.fia.tables import Tables, positions
from geosae.fia.values import plot_values

NAD83 = 4269
NOT_SAMPLED = 3
# The national plot of four subplots: new, measured again or replaced; and its regional codes.
ANNUAL_KINDS = 1, 2, 3
ANNUAL_DESIGNS = 1, 115, *range(230, 243), *range(311, 324), 328, *range(501, 506)
OF_DESIGN = ["evalid", "unit", "stratum", "stratum_area", "weight"]


def locations(plots: pd.DataFrame) -> gpd.GeoDataFrame:
    """FIA's public coordinates, by control number."""
    points = gpd.points_from_xy(plots["LON"], plots["LAT"], crs=NAD83)
    points[(plots["LON"] + plots["LAT"]).isna().to_numpy()] = None
    return gpd.GeoDataFrame(geometry=points, index=pd.Index(plots["CN"], name="PLT_CN"))


def plot_table(
    tables: Tables,
    design: Design,
    question: Question,
    columns: Columns,
    all_visits: bool,
    adjusted: bool,
    name: str,
) -> gpd.GeoDataFrame:
    strata, scale = design.strata, question.area_scale
    plots = design.plots.assign(
        stratum_area=strata.area[strata.of_plot] * scale, weight=strata.weights * scale
    )
    if all_visits:
        if question.is_change:
            raise InputError("Change has one value a plot in an evaluation: ask for each year=.")
        plots = pd.concat([plots, _other_visits(tables, plots, columns)], ignore_index=True)
    if not adjusted:
        plots[FACTORS] = 1.0
    values = plot_values(tables, plots, question, columns, list(question.by))

    table: dict[str, Any] = {"PLT_CN": plots["CN"].astype(str), "plot": _places(plots)}
    table["fips"] = _digits(plots["FIPS"]).str.zfill(5)
    table |= {key: plots[key] for key in ("STATECD", "COUNTYCD", "INVYR", "MEASYEAR")}
    if question.is_change:
        table["midpoint_year"] = midpoint_years(plots)
    table |= {key: plots[key] for key in OF_DESIGN}
    table |= {"in_evaluation": plots.index < len(design.plots), "forest": values.forest}
    table["units"] = question.units(per_area=True)
    prefixes = values.prefixes(name)
    if clash := set(prefixes) & {*table, "geometry"}:
        raise InputError(f"The plots have a column {clash.pop()!r} already. Choose another name=.")
    table |= dict(zip(prefixes, values.amount.toarray().T, strict=True))
    result = gpd.GeoDataFrame(table, geometry=locations(plots).geometry.values)
    return result.sort_values(["plot", "INVYR", "PLT_CN"], ignore_index=True)


def _digits(values: pd.Series) -> pd.Series:
    return values.astype("Int64").astype("string").fillna("").astype(str)


def _places(plots: pd.DataFrame) -> pd.Series:
    """An id that a plot keeps from visit to visit."""
    parts = [_digits(plots[name]) for name in PLACE]
    return parts[0].str.cat(parts[1:], sep="_").where(plots["PLOT"].notna(), plots["CN"])


def _other_visits(tables: Tables, plots: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """Those in which the same plots were measured alike, each with its plot's place and design."""
    visits = read_plots(tables, columns, plots["STATECD"]).sort_values("CN")
    own = plots.assign(key=_places(plots)).sort_values("INVYR").drop_duplicates("key", keep="last")
    plot = _plot_of(visits, own["key"])
    kept = (plot >= 0) & ~visits["CN"].isin(plots["CN"]) & (visits["PLOT_STATUS_CD"] != NOT_SAMPLED)
    visits, own = visits[kept], own.iloc[plot[kept]]
    extra = (visits["INVYR"] == OFF_PANEL).to_numpy()
    unlike = ~extra & (_layouts(visits) != _layouts(own))
    if extra.any():
        warn(
            f"{extra.sum():,} visits with INVYR {OFF_PANEL} are left out, as FIA advises: they are "
            f"extra ones, and of no panel. They are {listing(visits['CN'][extra])}."
        )
    if unlike.any():
        years, codes = (
            listing(visits.loc[unlike, name].dropna().astype(int).drop_duplicates().sort_values())
            for name in ("INVYR", "DESIGNCD")
        )
        warn(
            f"{unlike.sum():,} visits of {years} are left out. They have these plots' numbers, but "
            f"another layout (DESIGNCD {codes or 'empty'}), and so are of another inventory, such "
            "as a periodic one. If it has an evaluation, year= gives its own estimates."
        )
    taken_over = [*OF_DESIGN, *FACTORS, *PLACE, "FIPS"]
    return visits.assign(**{name: own[name].to_numpy() for name in taken_over})[~extra & ~unlike]


def _plot_of(visits: pd.DataFrame, places: pd.Series) -> np.ndarray:
    """Each visit's position among the places, or −1. PREV_PLT_CN follows a renumbered plot."""
    plot, before = (
        positions(_places(visits), places),
        positions(visits["PREV_PLT_CN"], visits["CN"]),
    )
    links = np.stack([np.flatnonzero(before >= 0), before[before >= 0]])
    known, linked = np.hstack([links, links[::-1]])
    while (found := (plot[known] >= 0) & (plot[linked] < 0)).any():
        plot[linked[found]] = plot[known[found]]
    return plot


def _layouts(visits: pd.DataFrame) -> np.ndarray:
    """DESIGNCD, with one code for all forms of the annual inventory's plot."""
    annual = visits["KINDCD"].isin(ANNUAL_KINDS) | visits["DESIGNCD"].isin(ANNUAL_DESIGNS)
    return np.where(annual, ANNUAL_DESIGNS[0], visits["DESIGNCD"].fillna(0))


def county_codes(plots: pd.DataFrame, codes: np.ndarray) -> pd.Series:
    """The plots' counties, with or without their state's digits as the areas' ``codes`` are."""
    if not (codes < 1000).any():
        return plots["FIPS"]
    if plots["STATECD"].nunique() > 1:
        raise InputError(
            "County codes start again in each state, and the database has several. Give on= "
            "five-digit FIPS codes, or read one state with states=."
        )
    return plots["COUNTYCD"]
