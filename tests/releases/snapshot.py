"""What a release offers and stores, as `test_releases.py` holds later ones to it.

Run this file once for each release, with that release installed and the libraries at their lower
bounds, since an older pandas cannot open a newer one's pickles. All the data are simulated.
"""

import argparse
import gzip
import inspect
import json
import pickle
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))

import geosae
from common import SAMPLES, squares, write_raster
from geosae.cli.main import main

HERE = Path(__file__).parent
VISITS = {"time": "year", "plot": "plot", "on": "id"}


def survey():
    """16 areas, of which one has no plots and one is an island, and three visits to each plot."""
    rng, areas = np.random.default_rng(3), squares(4, 4)
    areas.loc[15, "geometry"] = areas.translate(5000)[15]
    areas.insert(0, "id", [f"{at:03}" for at in range(16)])
    areas = areas.assign(x=rng.uniform(1, 5, 16), half=["north"] * 8 + ["south"] * 7 + ["isle"])
    area = np.repeat(np.arange(1, 16), 4)
    plots = pd.DataFrame({"id": areas["id"].to_numpy()[area], "plot": range(len(area))})
    plots["x"] = areas["x"].to_numpy()[area] + rng.normal(0, 1, len(area))
    level = 60 + 9 * plots["x"] + rng.normal(0, 9, 16)[area] + rng.normal(0, 6, len(area))
    visits = pd.concat(
        plots.assign(year=2000 + t, y=level + t + rng.normal(0, 6, 16)[area] + rng.normal(0, 5, 60))
        for t in (0, 5, 10)
    ).reset_index(drop=True)
    return areas, visits.assign(a=visits["y"] * rng.uniform(0.3, 0.5, 180)).eval("b = y - a")


def fits():
    """By label, a frame and a fit of it: each model, and each kind of thing that a fit can hold."""
    bare, visits = survey()
    plots, areas = visits[visits["year"] == 2010], bare
    for response in "yab":
        areas = areas.sae.direct(plots, response, on="id")
    years = [bare.sae.direct(own, "y", on="id").assign(year=t) for t, own in visits.groupby("year")]
    table = pd.concat(years, ignore_index=True)
    made = {
        "fh": geosae.fit_fh(areas, "y ~ x"),
        "log": geosae.fit_fh(areas, "y ~ x", transform="log", smooth="pooled"),
        "bounded": geosae.fit_fh(areas, "y ~ x", lower=90, mse="bootstrap", rounds=20),
        "sfh": geosae.fit_sfh(areas, "y ~ x"),
        "groups": geosae.fit_sfh(areas, "y ~ x", by="half"),
        "hb": geosae.fit_hb(areas, "y ~ x", threshold=95, draws=100),
        "car": geosae.fit_hb(areas, "y ~ x", effects="car", uncertain_var=True, draws=100),
        "bhf": geosae.fit_bhf(areas, plots, "y ~ x", on="id"),
        "reml": geosae.fit_trend(visits, "y", areas=areas, size="ha", method="reml", **VISITS),
        "forecast": geosae.fit_trend(visits, "y", areas=areas, year=2015, draws=100, **VISITS),
    }
    parts = [geosae.fit_fh(areas, f"{part} ~ x", name=part * 2) for part in "ab"]
    made |= {
        "to direct": geosae.benchmark(areas, made["sfh"], "half", size="ha"),
        "to given": geosae.benchmark(areas, made["hb"], size="ha", totals=1.6e5, totals_var=1e6),
        "groups to direct": geosae.benchmark(areas, made["groups"], size="ha"),
        "part": geosae.reconcile(areas, parts, made["sfh"])[0],
    }
    stfh = geosae.fit_stfh(table, "y ~ x", on="id", time="year")
    return {label: (areas, fit) for label, fit in made.items()} | {"stfh": (table, stfh)}


def results(areas, fit):
    """What the fit gives, as JSON holds it."""
    totals = areas.sae.aggregate(fit, ["half", "year"] if "year" in areas else "half", size="ha")
    tables = {"attached": areas.sae.attach(fit)[fit.estimates.columns], "totals": totals}
    with suppress(geosae.InputError):
        tables["tests"] = geosae.diagnose(areas, fit, rounds=19).tests[["statistic"]]
    found = {key: table.select_dtypes("number").to_dict("list") for key, table in tables.items()}
    return found | {"repr": repr(fit), "notes": list(fit.notes), "summary": str(fit.summary())}


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def flags():
    """Each command's options: their default, their choices and how many values they take."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        geosae.cli.options.read_options([])
    top = parse.call_args.args[0]
    return {
        f"{command} {flag}": {
            "kind": [type(action).__name__, str(action.default), action.nargs],
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        for command, parser in {"": top, **top._subparsers._group_actions[0].choices}.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def command_files(folder):
    arguments = ["--plots", SAMPLES / "plots.gpkg", "--formula", "volume ~ 1", "--out", folder]
    assert main(["estimate", *map(str, [SAMPLES / "counties.gpkg", *arguments])]) == 0
    columns = list(pd.read_csv(folder / "estimates.csv"))
    return {"files": sorted(path.name for path in folder.iterdir()), "estimates.csv": columns}


def surface(made, folder):
    """The functions' parameters, the objects' attributes, and the columns of what calls give."""
    (areas, fit), visits = made["fh"], survey()[1]
    plots, both = visits[visits["year"] == 2010], areas.sae.attach(fit)
    raster = write_raster(folder / "r.tif", np.ones((200, 400)))
    on, trend = {"on": "id"}, made["reml"][1]
    study = geosae.repeated_sampling(
        areas[1:], visits, "y", {"y": lambda a, p: a.sae.direct(p, "y", **on)}, n=3, rounds=2, **on
    )
    objects = {label: own for label, (_, own) in made.items()} | {
        "sae": areas.sae,
        "diagnose": geosae.diagnose(areas, fit, rounds=19),
        "selection": geosae.backward_elimination(areas, "y ~ x"),
        "ratio": geosae.likelihood_ratio(fit, made["sfh"][1]),
        "study": study,
    }
    synthetic = areas.sae.synthetic(plots, "y ~ x", **on)
    tables = {label: frame.sae.attach(own) for label, (frame, own) in made.items()} | {
        "greg": areas.sae.greg(plots, "y ~ x", **on),
        "composite": synthetic.sae.composite("y", "synthetic"),
        "knn": areas.sae.knn(plots, "y ~ x", plots, rounds=20, **on),
        "zonal": areas.sae.zonal(raster, stats="mean std median"),
        "aggregate": areas.sae.aggregate(fit, "half", size="ha"),
        "efficiency": both.sae.efficiency("fh", against="y"),
        "compare": both.sae.compare("fh", against="y"),
        "compare_fits": geosae.compare_fits([fit]),
        "fit_many": geosae.fit_many(areas, "y ~ x"),
        "diagnose": objects["diagnose"].areas,
        "tests": objects["diagnose"].tests,
        "path": objects["selection"].path,
        "overall": study.overall,
        "by_area": study.by_area,
        "posterior": made["car"][1].posterior,
        "residuals": made["bhf"][1].residuals,
        "predict": trend.predict(),
        "annual": trend.annual(),
    }
    modules = {"geosae": geosae, "fia": geosae.fia, "plot": geosae.plot}
    objects["Database"] = geosae.fia.Database
    names = {label: public(own) for label, own in objects.items()}
    names |= {label: list(module.__all__) for label, module in modules.items()}
    members = {
        f"{label}.{name}": getattr(own, name)
        for label, own in (objects | modules).items()
        for name in names[label]
    }
    return {
        "names": names | {f"columns of {label}": list(own) for label, own in tables.items()},
        "parameters": {
            name: parameters(own)
            for name, own in members.items()
            if inspect.isfunction(own) or inspect.ismethod(own)
        },
    }


def write_json(path, sections):
    """An entry a line, so that it can be searched."""
    lines = [f"{json.dumps(key)}: {json.dumps(own)}" for key, own in sections.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def write(folder):
    folder.mkdir()
    made = fits()
    with TemporaryDirectory() as scratch:
        found = surface(made, Path(scratch)) | {"flags": flags()}
        found["names"] |= command_files(Path(scratch, "out"))
    for section, entries in found.items():
        write_json(folder / f"{section}.json", entries)
    write_json(folder / "results.json", {label: results(*own) for label, own in made.items()})
    (folder / "fits.pickle.gz").write_bytes(gzip.compress(pickle.dumps(made), mtime=0))
    areas, fit = made["sfh"]
    areas.assign(y_units="m3/ha").sae.export(scratch := folder / "estimates.gpkg", fits=fit)
    Path(f"{scratch}.gz").write_bytes(gzip.compress(scratch.read_bytes(), mtime=0))
    scratch.unlink()


if __name__ == "__main__":
    warnings.simplefilter("ignore", geosae.GeosaeWarning)
    write(HERE / geosae.__version__)
