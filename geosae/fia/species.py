"""Which of FIA's species are softwoods."""

import numpy as np

from geosae.fia.files import SPECIES
from geosae.fia.tables import Tables

FIRST_HARDWOOD = 300
# Introduced species that REF_SPECIES has as softwoods. It has the almond, 8351, among them.
LATER_SOFTWOODS = [
    5420, 5421, 5423, 5443, 5444, 5800, *range(6153, 6159), 6212, 6331, 6533, 6538, 6786, 6787,
    6788, 6795, 6796, 7486, 7489, 7779, *range(8182, 8190), 8197, 8198, 8200, 8249, 8274, 8351,
    8738, 8739,
]  # fmt: skip


def is_softwood(tables: Tables, codes: np.ndarray) -> np.ndarray:
    """By the database's own REF_SPECIES, and by the codes alone where that does not say."""
    soft = (codes < FIRST_HARDWOOD) | np.isin(codes, LATER_SOFTWOODS)
    if {"SPCD", "SFTWD_HRDWD"} <= set(tables.columns(SPECIES)):
        listed = tables.read(SPECIES, ["SPCD", "SFTWD_HRDWD"])
        is_s, is_h = (np.isin(codes, listed["SPCD"][listed["SFTWD_HRDWD"] == k]) for k in "SH")
        soft = np.where(is_s == is_h, soft, is_s)
    return np.asarray(soft)
