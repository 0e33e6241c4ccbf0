"""Work that must be refused. Run as a script, this tries each job under caps and prints the result.

Each job runs in a fork of this process, so that geosae is imported once.
"""

import itertools
import json
import os
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import rasterio
import shapely
from affine import Affine
from scipy import sparse

import geosae
import made_up_fia
from common import NORTH, WEST, layer, model_areas, on_map, squares, write_raster
from geosae.algebra import symbolic
from geosae.algebra.cholesky import Pattern

# For the whole process, with its libraries and the job's input.
CAP_BYTES, CAP_SECONDS = 3 * 2**30, 20
RNG = np.random.default_rng(0)


def filled(areas):
    size = len(areas)
    return areas.assign(id=range(size), x=RNG.random(size), y=RNG.random(size), y_var=1.0)


def table(rows, columns=0):
    return filled(pd.DataFrame(RNG.random((rows, columns))).add_prefix("x"))


def grid(side):
    return filled(squares(side, side))


def years(areas, times=(1, 2, 3)):
    return pd.concat([areas.assign(year=year) for year in times], ignore_index=True)


def joined(sign, count, term="x{}"):
    return sign.join(map(term.format, range(count)))


def fh(right, rows=100, columns=40):
    return table(rows, columns).sae.fh(f"y ~ {right}")


def all_to_all(size):
    return ~np.eye(size, dtype=bool)


def linked(size, each):
    """Each area with some others at random, which no order of the areas makes sparse."""
    focal = np.repeat(np.arange(size), each)
    other = (focal + RNG.integers(1, size, len(focal))) % size
    return sparse.csr_array((np.ones(len(focal)), (focal, other)), shape=(size, size))


def band(size, each):
    return sparse.diags_array([1.0] * each, offsets=range(1, each + 1), shape=(size, size))


def hub(size):
    others = np.arange(1, size)
    return sparse.csr_array((np.ones(size - 1), (0 * others, others)), shape=(size, size))


def large_factor():
    """To order so many areas would take long, so one that is linked to all is just put first."""
    every = np.arange(46_000)
    return Pattern(len(every), np.append(every, every[1:]), np.append(every, 0 * every[1:]), every)


def lowered(limit, value, fit, **options):
    """For the same reason, a limit of the factor is brought down to 3,000 areas."""
    setattr(symbolic, limit, value)
    return fit(table(3_000), "y ~ x", weights=linked(3_000, 5), **options)


def all_to_all_w(size):
    from libpysal.weights import W

    everyone, ones = list(range(size)), [1.0] * size
    return W(
        dict.fromkeys(everyone, everyone), dict.fromkeys(everyone, ones), silence_warnings=True
    )


def all_to_all_graph(size):
    from libpysal.graph import Graph

    labels = np.arange(size, dtype=np.int16)
    codes = [np.repeat(labels, size), np.tile(labels, size)]
    index = pd.MultiIndex([labels, labels], codes, names=["focal", "neighbor"])
    return Graph(pd.Series(1.0, index, name="weight"), is_sorted=True)


def heap(count=5_000):
    return filled(layer([shapely.box(0, 0, 1000, 1000)] * count))


def vast():
    """Ten billion pixels, of which the first are continuous, and an area over them all."""
    side, blocks = 100_000, {"tiled": True, "blockxsize": 512, "blockysize": 512}
    place = {"crs": 5070, "transform": Affine(30, 0, WEST, 0, -30, NORTH), "sparse_ok": True}
    with rasterio.open(
        "vast.tif", "w", width=side, height=side, count=1, dtype="float32", **blocks, **place
    ) as file:
        file.write(RNG.random((512, 512), np.float32), 1, window=((0, 512),) * 2)
    return filled(on_map([shapely.box(0, 0, side, side)]))


def plots(count=20):
    return table(count).assign(id=0, kind=np.arange(count))


def one_pixel():
    return write_raster("one.tif", np.ones((1, 1), "uint8"), pixel=1e6)


def many_strata():
    shares = pd.DataFrame({"id": np.repeat([0, 1], 500), "kind": [*range(500)] * 2, "weight": 1})
    visits = years(table(1000).assign(id=shares["id"], kind=shares["kind"], plot=range(1000)))
    options = {"on": "id", "strata": "kind", "stratum_weights": shares}
    return table(2).sae.trend(visits, "y", time="year", plot="plot", **options)


def stray_cell():
    book = openpyxl.Workbook()
    book.active.append(["id", "y"])
    for row in range(31_000):
        book.active.append([row, 1])
    book.active["XFD30000"] = "x"
    book.save("stray.xlsx")
    return geosae.read_table("stray.xlsx")


def fia():
    """A state in which every plot has a tree with a volume of its own."""
    state = made_up_fia.state(volumes=range(1, 2_001))
    return geosae.fia.read(made_up_fia.write_csv(Path("fia"), state))


def wide(columns):
    extra = pd.DataFrame(np.zeros((4, columns))).add_prefix("c")
    return squares(2, 2).join(extra)


LINKS, TOUCHING = "links, and the limit is 20,000,000", "limit for contiguity is 1,000,000"
TERMS, COEFFICIENTS = "the limit is 2,000", "columns, .* the limit is 1,000"
# By name: the job, and what its message says.
REFUSED = {
    "a large k": (lambda: grid(100).sae.weights("knn", k=9_000), LINKS),
    "a long distance": (lambda: grid(300).sae.weights("distance", threshold=1e6), LINKS),
    "a dense array": (lambda: table(9_000).sae.sfh("y ~ x", weights=all_to_all(9_000)), LINKS),
    "a dense frame, in space and time": (
        lambda: years(table(5_000)).sae.stfh(
            "y ~ x", on="id", time="year", weights=pd.DataFrame(all_to_all(5_000))
        ),
        LINKS,
    ),
    "a full sparse matrix, in CAR": (
        lambda: table(25_000).sae.hb("y ~ x", effects="car", weights=band(25_000, 900)),
        LINKS,
    ),
    "a full W, in diagnostics": (
        lambda: geosae.diagnose(
            areas := table(5_000), geosae.fit_fh(areas, "y ~ x"), weights=all_to_all_w(5_000)
        ),
        LINKS,
    ),
    "a full graph, in groups": (
        lambda: table(4_500).assign(g=1).sae.sfh("y ~ x", by="g", weights=all_to_all_graph(4_500)),
        LINKS,
    ),
    "identical polygons": (lambda: heap().sae.sfh("y ~ x"), TOUCHING),
    "identical polygons, by rook": (lambda: heap().sae.weights("rook"), TOUCHING),
    "a wide tolerance": (lambda: grid(100).sae.weights(tolerance=1e6), TOUCHING),
    "many neighbours each": (
        lambda: table(20_000).sae.sfh("y ~ x", weights=band(20_000, 100)),
        "100,000,000 for the sum of the squares",
    ),
    "one area linked to all": (
        lambda: table(9_000).sae.sfh("y ~ x", weights=hub(9_000)),
        "8,999 at most.* 5,000 for an area",
    ),
    "links at random": (
        lambda: lowered("MOST_FACTOR_STEPS", 10**8, geosae.hb, effects="car"),
        "steps, and the limit is 100,000,000",
    ),
    "a large factor": (large_factor, "numbers, and the limit is 1,000,000,000"),
    "a large factor for the MSE, before the fit": (
        lambda: lowered("MOST_FACTOR_ENTRIES", 10**7, geosae.sfh),
        "numbers, and the limit is 10,000,000",
    ),
    "a long product": (lambda: fh(joined("*", 40)), TERMS),
    "a power of a long sum": (lambda: fh(f"({joined('+', 40)})**4"), TERMS),
    "powers of powers": (lambda: fh(f"((({joined('+', 9)})**4)**4)**4"), TERMS),
    "a long sum": (lambda: fh(joined("+", 100_000)), TERMS),
    "a high power": (lambda: fh("(x0 + x1 + x2)**(30)"), "30 terms, and the limit is 4"),
    "deep code": (lambda: fh(f"I({joined('+', 10_000, 'x')})"), "nested too deeply"),
    "deep calls": (lambda: fh("log(" * 5_000 + "x" + ")" * 5_000), "cannot be read"),
    "a tower of numbers": (lambda: fh("I(x + 9**9**9**9)"), "infinite or undefined"),
    "an id as a category": (lambda: fh("C(id)", 100_000, 0), COEFFICIENTS),
    "a computed category": (lambda: fh("C(2 * x)", 100_000, 0), COEFFICIENTS),
    "crossed bases": (lambda: fh("bs(x0, df=40):bs(x1, df=40)"), COEFFICIENTS),
    "crossed categories": (lambda: fh(joined(":", 9, "C(x{} > 0.5)")), "9 categ.* limit is 7"),
    "a high degree": (lambda: fh("poly(x, 1000000)"), "as degree, and the limit is 100"),
    "a long spline": (lambda: fh("bs(x, df=100000)"), "as df, and the limit is 100"),
    "a large design": (lambda: fh("C(id % 900)", 10**6, 0), "limit is 200,000,000 numbers"),
    "endless bins": (lambda: vast().sae.zonal("vast.tif", bins=itertools.count()), "to 1,000 num"),
    "many classes": (lambda: vast().sae.zonal("vast.tif", classes=range(10**12)), "to 1,000 num"),
    "continuous classes": (lambda: vast().sae.zonal("vast.tif", classes=True), "continuous"),
    "continuous strata": (
        lambda: vast().sae.direct(plots(), "y", on="id", stratum_weights="vast.tif"),
        "stratum_weights= needs .* continuous",
    ),
    "continuous regions": (
        lambda: vast().sae.greg(plots(), "y ~ x", on="id", fit_on="r", region_weights="vast.tif"),
        "region_weights= needs .* continuous",
    ),
    "many bins in many areas": (
        lambda: grid(500).sae.zonal(one_pixel(), bins=range(1_000)),
        "limit of 200,000,000 numbers",
    ),
    "a vast median": (lambda: vast().sae.zonal("vast.tif", stats="median"), "than 100,000,000"),
    "many rounds": (
        lambda: table(1).sae.knn(plots(), "y ~ x", plots(), on="id", rounds=10**9),
        "limit of 500,000,000 numbers",
    ),
    "many draws": (
        lambda: table(1_000).assign(y_n=9).sae.hb("y ~ x", uncertain_var=True, draws=10**6),
        "limit of 100,000,000 numbers",
    ),
    "many periods": (
        lambda: years(grid(4), (0, 1, 10**9)).sae.stfh("y ~ x", on="id", time="year"),
        "steps",
    ),
    "many strata in a trend": (many_strata, "limit with several areas is 100"),
    "a stray cell": (stray_cell, "limit is 500,000,000 cells"),
    "FIA by measurements": (
        lambda: fia().estimate("volume", by=["PLOT", "VOLCFNET"]),
        "limit is 2,000,000",
    ),
    "FIA in many columns": (
        lambda: grid(1).assign(COUNTYCD=1).sae.fia(fia(), "volume", on="COUNTYCD", by="VOLCFNET"),
        "up to 200",
    ),
    "a long sheet": (lambda: table(1_100_000).sae.export("out.xlsx"), "1,048,575 rows"),
    "a long cell": (lambda: table(2).assign(a="a" * 10**6).sae.export("out.xlsx"), "32,767 char"),
    "a wide shapefile": (lambda: wide(300).sae.export("out.shp"), "holds 255 columns"),
    "long text in a shapefile": (
        lambda: grid(2).assign(a="a" * 10**6).sae.export("out.shp"),
        "254 bytes",
    ),
    "a map of ids": (lambda: grid(100).astype({"id": str}).sae.map("id"), "tell 20 apart"),
    "a chart of many groups": (
        lambda: geosae.plot.ser_by_group(table(1_000).sae.fh("y ~ x"), "fh", by="id"),
        "room for 80",
    ),
}


def overlapping_sums():
    path = write_raster("r.tif", np.ones((2_000, 8), "uint8"))
    found = on_map([shapely.box(0, 0, 8, 2_000)] * 10_000).sae.zonal(path, stats="sum")
    return f"sums of {found['r_sum'].unique().tolist()}"


def large_sparse_array():
    links = np.eye(20_000, k=1, dtype=bool)  # as floats, it would take 3.2 GB
    areas = table(len(links))
    found = geosae.diagnose(areas, geosae.fit_fh(areas, "y ~ x"), weights=links, rounds=19)
    return f"tests of {found.tests.index[0]}"


# Large jobs that are within the limits, and their results.
DONE = {
    "overlapping polygons": (overlapping_sums, r"sums of \[16000.0\]"),
    "a large array with few links": (large_sparse_array, "tests of moran_i"),
}


def attempt(job):
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES))
    resource.setrlimit(resource.RLIMIT_CPU, (CAP_SECONDS, CAP_SECONDS))
    try:
        return f"done: {job()}"
    except geosae.InputError as error:
        return f"refused: {error}"
    except Exception as error:
        return repr(error)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    # What has to be imported or compiled first does not count against a job.
    model_areas().sae.sfh("y ~ x").sae.zonal(one_pixel())
    for name, (job, _) in (REFUSED | DONE).items():
        if (child := os.fork()) == 0:
            print(json.dumps([name, attempt(job)]), flush=True)
            os._exit(0)
        os.waitpid(child, 0)
