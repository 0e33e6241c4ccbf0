"""The PNG maps that the command writes beside its report."""

from pathlib import Path
from typing import Any

import geopandas as gpd

from geosae.fits.catalogue import command_models
from geosae.plotting import maps
from geosae.plotting.scales import scale_for
from geosae.plotting.sheet import Sheet
from geosae.reporting.subject import Subject


def map_files() -> list[str]:
    names = ["direct", *(model.name for model in command_models())]
    return [f"map_{name}{part}.png" for part in ("", "_cv") for name in names]


def write_maps(subject: Subject, folder: Path) -> None:
    """The estimates share one scale, and so do the CVs."""
    shared = scale_for(subject.lead.table, "eblup")
    style = {"breaks": shared.breaks, "kind": shared.kind, "units": subject.units}
    for estimator in subject.direct, *subject.models:
        name = estimator.fit.name if estimator.fit else "direct"
        areas = gpd.GeoDataFrame(estimator.table.copy(), geometry=subject.areas.geometry.values)
        title = f"{estimator.title}: {subject.quantity}"
        _save_map(areas, "eblup", title, style, folder / f"map_{name}.png")
        smoothed = ", variances smoothed" * (name == "direct" and subject.contract.smoothed)
        title = f"{estimator.title}{smoothed}: CV (%)"
        _save_map(areas, "cv", title, {"kind": "cv", "units": "%"}, folder / f"map_{name}_cv.png")


def _save_map(
    areas: gpd.GeoDataFrame, column: str, title: str, style: dict[str, Any], path: Path
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=Sheet(areas).figure_size(), layout="compressed")
    maps.map(areas, column, ax=figure.subplots(), title=title, **style)
    figure.savefig(path, dpi=130, bbox_inches="tight")
