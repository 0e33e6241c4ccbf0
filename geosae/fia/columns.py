"""Which table each column of a question is in, and the columns that are made from others."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from geosae.errors import InputError
from geosae.fia.question import Question
from geosae.fia.species import is_softwood
from geosae.fia.tables import Tables
from geosae.inputs import frames

# Coulston et al. (2021) take trees above 21.59 cm and 31.75 cm as sawtimber.
SOFTWOOD_SAWTIMBER, HARDWOOD_SAWTIMBER = 8.5, 12.5
LEAST_POLE = 5.0


@dataclass(frozen=True)
class Columns:
    """The names in a question, in capitals, by where they come from."""

    plot: list[str]
    geometry: list[str]
    condition: list[str]
    tree: list[str]
    made: list[str]  # of trees

    @property
    def of_plots(self) -> list[str]:
        return [*self.plot, *self.geometry, "FIPS"]

    @property
    def of_land(self) -> list[str]:
        return [*self.of_plots, *self.condition]


def find_columns(tables: Tables, question: Question) -> Columns:
    """A name in several tables is that of the first of PLOT, PLOTGEOM, COND and TREE."""
    made = ["WOOD", "DIA_CLASS", "PRODUCT"]
    made += ["COMPONENT"] * question.is_change + ["POOL"] * (question.attribute == "carbon")
    homes = [*map(tables.columns, ("PLOT", "PLOTGEOM", "COND", "TREE")), made]
    found: list[list[str]] = [[] for _ in homes]
    for option, names, of_trees in [
        ("by", list(question.by), question.attribute != "area"),
        ("condition_filter", question.condition_filter.names, False),
        ("tree_filter", question.tree_filter.names, True),
    ]:
        allowed = homes if of_trees else homes[:3]
        for name in (name for name in names if name != "FIPS"):
            home = next((at for at, columns in enumerate(homes) if name in columns), None)
            if home is None:
                known = [*(column.lower() for column in made * of_trees), "fips"]
                hint = frames.suggestion(name, [*known, *(c for h in allowed[:4] for c in h)])
                raise InputError(
                    f"{option}= names {name}, which is no column of the plots, conditions or trees "
                    f"for {question.attribute}. {hint}"
                )
            if home >= len(allowed):
                raise InputError(f"{option}= names {name}, which is of trees, and this is of land.")
            found[home] += [name] * (name not in found[home])
    return Columns(*found)


def with_classes(
    tables: Tables, trees: pd.DataFrame, names: list[str], question: Question
) -> pd.DataFrame:
    """With those of the made columns that follow from SPCD and DIA."""
    classes = {}
    if {"WOOD", "PRODUCT"} & set(names):
        species = trees["SPCD"].to_numpy(float)
        soft = is_softwood(tables, species)
        hard = ~soft & ~np.isnan(species)
        classes["WOOD"] = _labelled(softwood=soft, hardwood=hard)
    inches = trees["DIA"].to_numpy(float)
    if "PRODUCT" in names:
        limit = np.select([soft, hard], [SOFTWOOD_SAWTIMBER, HARDWOOD_SAWTIMBER], np.nan)
        sizes = {"sapling": inches < LEAST_POLE, "pulpwood": inches <= limit}
        classes["PRODUCT"] = _labelled(**sizes, sawtimber=inches > limit)
    if "DIA_CLASS" in names:
        scale = 2.54 if question.metric else 1.0
        if question.diameters is None:
            classes["DIA_CLASS"] = ((1 + 2 * np.floor((inches - 1) / 2)) * scale).round(6)
        else:
            at = np.searchsorted(question.diameters, (inches * scale).round(6), "right")
            lower = np.append(0, question.diameters)[at]
            classes["DIA_CLASS"] = np.where(np.isnan(inches), np.nan, lower)
    return trees.assign(**classes)


def _labelled(**conditions: np.ndarray) -> np.ndarray:
    first = np.select(list(conditions.values()), range(len(conditions)), len(conditions))
    return np.array([*conditions, np.nan], object)[first]
