"""Each plot's value and its share of forest, for each class that a question asks for."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from geosae.errors import InputError
from geosae.fia.change import change, remaining_shares
from geosae.fia.columns import Columns, with_classes
from geosae.fia.land import FOREST, read_land
from geosae.fia.question import Question
from geosae.fia.stocks import stocks
from geosae.fia.tables import Tables

MOST_DOMAINS, MOST_COLUMN_SETS = 2_000_000, 200


@dataclass(frozen=True)
class Values:
    """A row for each plot and a column for each of the ``classes``, in the answer's units."""

    classes: pd.DataFrame
    amount: sparse.csr_array  # per unit of the plot's area
    land: sparse.csr_array  # the share that is forest, alike for the classes of its trees
    forest: np.ndarray  # the share that is forest of any kind, unadjusted

    def prefixes(self, name: str) -> list[str]:
        """Of a set of columns for each class."""
        if len(self.classes) > MOST_COLUMN_SETS:
            raise InputError(
                f"by= makes {len(self.classes):,} classes, and each gets columns of its own, up to "
                f"{MOST_COLUMN_SETS}. Choose among them with a filter."
            )
        labels = self.classes.astype(object).to_numpy()
        names = ["_".join([name, *map(_as_suffix, row)]) for row in labels]
        if len(set(names)) < len(names):
            raise InputError("Two classes of by= would give their columns the same name.")
        return names


def _as_suffix(label: object) -> str:
    if pd.isna(label):
        return "none"
    text = f"{label:g}".replace(".", "p") if isinstance(label, float) else str(label)
    return re.sub(r"\W+", "_", text.lower())


def plot_values(
    tables: Tables, plots: pd.DataFrame, question: Question, columns: Columns, by: list[str]
) -> Values:
    land = read_land(tables, plots, question, columns)
    conditions = land.conditions
    shares = remaining_shares(tables, land) if question.remaining_forest else land.shares()
    if question.attribute == "area":
        rows = shares
    else:
        rows = (change if question.is_change else stocks)(tables, land, question, columns)
        rows = with_classes(tables, rows, columns.made, question)
    kept = question.condition_filter.keeps(conditions)
    rows, shares = (table[kept[table["condition"]]] for table in (rows, shares))
    shared = set(question.tree_filter.names) & set(columns.of_land)
    rows = rows.assign(**{name: conditions[name].to_numpy()[rows["condition"]] for name in shared})
    rows = rows[question.tree_filter.keeps(rows)]

    used = np.union1d(rows["condition"], shares["condition"]).astype(np.int64)
    land_class = np.zeros(len(conditions), np.int64)
    of_land = [name for name in by if name in columns.of_land]
    land_class[used], land_labels = classified(conditions.iloc[used], of_land)
    tree_class, tree_labels = classified(rows, [name for name in by if name not in of_land])
    classes = crossed(land_labels, tree_labels)

    def matrix(table: pd.DataFrame, column: np.ndarray, width: int) -> sparse.csr_array:
        plot = conditions["plot"].to_numpy()[table["condition"]]
        return sparse.csr_array(
            (table["value"].to_numpy(float), (plot, column)), (len(plots), width)
        )

    cell = land_class[rows["condition"]] * len(tree_labels) + tree_class
    amount = matrix(rows, cell, len(classes)) * (question.scale / question.area_scale)
    covered = matrix(shares, land_class[shares["condition"]], len(land_labels))
    wooded = conditions["CONDPROP_UNADJ"].fillna(0) * (conditions["COND_STATUS_CD"] == FOREST)
    return Values(
        classes[by],
        amount,
        covered[:, np.repeat(np.arange(len(land_labels)), len(tree_labels))],
        np.bincount(conditions["plot"], wooded, len(plots)),
    )


def classified(rows: pd.DataFrame, names: list[str]) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's class, and the classes in order. An empty value is a class like any other."""
    if not names or rows.empty:
        return np.zeros(len(rows), np.int64), pd.DataFrame(np.nan, range(1), names)
    code = rows.groupby(names, dropna=False).ngroup().to_numpy()
    labels = rows[names].iloc[np.unique(code, return_index=True)[1]].reset_index(drop=True)
    for name, values in labels.items():
        if values.dtype.kind == "f" and (values.dropna() % 1 == 0).all():
            labels[name] = values.astype("Int64" if values.hasnans else np.int64)
    return code, labels


def crossed(slow: pd.DataFrame, fast: pd.DataFrame) -> pd.DataFrame:
    """Each row of the one with each of the other."""
    if len(slow) * len(fast) > MOST_DOMAINS:
        raise InputError(
            f"by= makes {len(slow) * len(fast):,} classes, and the limit is {MOST_DOMAINS:,}. Is "
            f"one of {', '.join([*slow.columns, *fast.columns])} a measurement, not a class?"
        )
    return slow.merge(fast, how="cross")
