"""A whole model in one file, as docs/development.md describes. Nothing else knows of it.

It draws each direct estimate towards a least-squares line, with the areas' variance by moments.
"""

import html
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import geosae
from checks import CHECKS, cases
from common import quiet
from geosae.cli.main import main
from geosae.fits.catalogue import MODELS, Model
from geosae.fits.columns import OWN, Part
from geosae.fits.contract import Contract, Residuals
from geosae.fits.making import fit_fields
from geosae.fits.notes import CAUTION, Kind, coverage_notes
from geosae.fits.prediction import Z_95, assembled
from geosae.fits.quantity import Quantity
from geosae.fits.results import Results
from geosae.formulas.design import build_design
from geosae.formulas.formula import Formula
from geosae.inputs import frames
from geosae.models.calls import fitter
from geosae.models.options import Bounds

pytestmark = quiet
A_TOY = Kind("toy", CAUTION, "The RMSEs of {areas} take sigma2 as known.", "This is a toy model.")


@fitter
def fit_toy(areas, formula, *, lower=None, name="toy"):
    """Fit the toy model."""
    bounds, parsed = Bounds(lower=lower), Formula(formula)
    design, quantity = build_design(parsed, areas, False), Quantity.of_areas(areas, parsed.response)
    x, direct, variance = design.x, quantity.given, frames.numbers(areas, f"{parsed.response}_var")
    sampled = ~np.isnan(direct)

    params = np.linalg.lstsq(x[sampled], direct[sampled])[0]
    line, spread = x @ params, np.nanvar(direct - x @ params, ddof=len(params))
    sigma2 = max(spread - np.nanmean(variance), spread / 10)
    root = np.sqrt(spread) * np.linalg.inv(np.linalg.qr(x[sampled], mode="r"))
    weight = np.where(sampled, sigma2 / (sigma2 + variance), 0)
    value = line + weight * np.nan_to_num(direct - line)
    own, shared = (1 - weight) * sigma2, (1 - weight)[:, None] * (x @ root)
    mse = own + (shared**2).sum(axis=1)

    results = Results(
        assembled(value, mse, (Z_95 * np.sqrt(mse),) * 2, own, shared, bounds.lower),
        direct,
        variance,
        frames.flags(unsampled=~sampled),
        notes=(A_TOY(areas, sampled), *coverage_notes(areas, sampled, design.complete, "plots")),
    )
    contract = Contract(
        model_name="toy",
        title="A toy by moments",
        heading="A toy",
        quantity=quantity,
        results=results,
        components={"sigma2": sigma2},
        residuals=Residuals((direct - line) / np.sqrt(sigma2 + variance), line, of_areas=True),
    )
    return geosae.Fit(
        **fit_fields(areas, name, contract, further={"line": line}),
        formula=formula,
        method="moment",
        params=pd.Series(params, design.names),
        bse=pd.Series(np.linalg.norm(root, axis=1), design.names),
        sigma2=sigma2,
        rho=None,
        loglik=np.nan,
    )


def toy(areas, formula, **options):
    return geosae.attach(areas, fit_toy(areas, formula, **options))


LINE = Part("sequential", "line under {}", OWN, "Line under {}", "Line", ("The line", "Alone."))
TOY = Model(
    name="toy",
    title="A toy",
    label="toy",
    inputs="areas",
    fit=fit_toy,
    append=toy,
    parts={"line": LINE},
)


@pytest.fixture
def case():
    TOY.add()
    yield cases(TOY)["toy"]
    del MODELS["toy"], pd.DataFrame.sae.toy


@pytest.mark.parametrize("check", CHECKS)
def test_it_passes_the_common_checks(case, check, tmp_path):
    CHECKS[check](case, tmp_path)


def test_maps_call_it_by_its_label(case):
    assert case.frame.sae.toy("y ~ x").sae.map("toy").get_title() == "Toy estimate"


def test_the_command_fits_it_if_its_entry_says_so(case, tmp_path, monkeypatch):
    monkeypatch.setattr("geosae.cli.report._save_map", lambda *given: given[-1].touch())
    monkeypatch.setattr("geosae.reporting.figures._picture", lambda *given, **more: [])
    monkeypatch.chdir(tmp_path)
    replace(TOY, in_command=True).add()
    case.frame.to_file("areas.gpkg")
    assert main(["estimate", "areas.gpkg", "--formula", "y ~ x", "--lower=400", "--out", "."]) == 0
    expected = case.frame.sae.toy("y ~ x", lower=400)["toy_eblup"]
    np.testing.assert_allclose(pd.read_csv("estimates.csv")["toy_eblup"], expected)
    assert expected.min() == 400
    assert (tmp_path / "map_toy_cv.png").exists()
    assert "A toy by moments" in html.unescape((tmp_path / "report.html").read_text("utf-8"))


@pytest.mark.parametrize(
    ("check", "fault"),
    [
        ("row_order_has_no_say", lambda areas: areas["y"] + np.arange(len(areas))),
        ("units_only_rescale", lambda areas: areas["y"] + 1),
    ],
)
def test_the_checks_find_a_faulty_model(case, check, fault, tmp_path):
    def faulty(areas, formula, *, name):
        return fit_toy(areas.assign(z=fault(areas), z_var=areas["y_var"]), "z ~ x", name=name)

    with pytest.raises(AssertionError, match="Not equal"):
        CHECKS[check](replace(case, model=replace(TOY, fit=faulty)), tmp_path)
