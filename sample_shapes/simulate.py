"""Simulate a forest on the outlines in counties.gpkg, and an inventory of it.

    python sample_shapes/simulate.py [FOLDER]

Every 500 m pixel gets a volume, so each county's true mean is known. The raster shows the canopy
with noise. Volume also follows a smooth site quality, which the raster does not show. Its past
growth, its harvests and its terrain each draw from a random stream of their own, so that changing
one leaves the others as they are.
"""

import sys
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from rasterio.features import rasterize
from rasterio.transform import from_origin
from scipy import fft, ndimage
from scipy.special import expit

SEED = 2022
PIXEL = 500  # metres
KM2_PER_PLOT = 120
KM2_PER_DENSE_PLOT = 24  # as in the US national inventory
NODATA = 255
YEARS = range(1999, 2020)  # of the visits; the volume above is that of the last
PANELS = 5
LOSS_YEARS, REMOVAL_YEARS = range(2001, 2013), range(2005, 2010)
# From west to east: where each province ends, in km from the crest, and its trees' stoutness.
PROVINCES = {
    "interior": (-130, 0.65),
    "mountains": (45, 1.5),
    "piedmont": (250, 1.0),
    "coast": (np.inf, 0.7),
}
WATER, LAND = 11, 1


def smooth_field(rng: np.random.Generator, shape: tuple[int, ...], km: float) -> np.ndarray:
    """White noise blurred over about ``km``, with variance 1."""
    down, across = np.meshgrid(fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]), indexing="ij")
    blur = np.exp(-2 * (np.pi * km * 1000 / PIXEL) ** 2 * (down**2 + across**2))
    field = fft.irfft2(fft.rfft2(rng.normal(size=shape)) * blur, shape)
    return (field - field.mean()) / field.std()


def simulate_forest(rng: np.random.Generator, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The canopy height that the raster shows (m), and the true volume (m³/ha)."""

    def field(km: float) -> np.ndarray:
        return smooth_field(rng, shape, km)

    is_forest = rng.random(shape) < expit(0.8 + 1.0 * field(45) + 0.6 * field(8) + 2.0 * field(1))
    height = np.clip(19 + 2.0 * field(30) + 5.0 * field(1), 2, 38)
    site = np.exp(0.26 * field(40) + 0.08 * field(8))
    stocking = rng.gamma(6, 1 / 6, shape)
    volume = is_forest * 2.0 * height**1.5 * site * stocking

    misread = rng.random(shape) < 0.06
    canopy = (is_forest != misread) * np.clip(height + rng.normal(0, 2, shape), 0, 45)
    return canopy.round().astype(np.uint8), volume


def landscape(rng: np.random.Generator, counties: gpd.GeoDataFrame) -> tuple:
    """The canopy raster, its transform, and a table of the counties' pixels."""
    west, south, east, north = counties.total_bounds // PIXEL * PIXEL + [0, 0, PIXEL, PIXEL]
    shape = int((north - south) / PIXEL), int((east - west) / PIXEL)
    transform = from_origin(west, north, PIXEL, PIXEL)
    numbered = zip(counties.geometry, range(len(counties)), strict=True)
    county = rasterize(numbered, shape, fill=-1, transform=transform, dtype="int16")
    canopy, volume = simulate_forest(rng, shape)

    rows, columns = np.nonzero(county >= 0)
    pixels = pd.DataFrame(
        {
            "fips": counties["fips"].to_numpy()[county[rows, columns]],
            "stratum": np.where(canopy[rows, columns] >= 5, "tree", "open"),
            "volume": volume[rows, columns],
        }
    )
    pixels["row"], pixels["column"] = rows, columns
    pixels["x"], pixels["y"] = transform * (columns + 0.5, rows + 0.5)
    return np.where(county >= 0, canopy, NODATA), transform, pixels


def at_pixels(grid: np.ndarray, pixels: pd.DataFrame) -> np.ndarray:
    return grid[pixels["row"], pixels["column"]]


def as_grid(values: Any, pixels: pd.DataFrame, like: np.ndarray, empty: int) -> np.ndarray:
    grid = np.full(like.shape, empty, np.uint8 if empty == NODATA else np.int16)
    grid[pixels["row"], pixels["column"]] = values
    return grid


def km_from_crest(x: Any, y: Any) -> Any:
    """Distance east of a straight line along the Appalachians."""
    return ((x - 1_205_000) * 0.78 - (y - 1_480_000) * 0.62) / 1000


def simulate_visits(
    rng: np.random.Generator, shape: tuple[int, ...], pixels: pd.DataFrame, drawn: np.ndarray
) -> tuple[np.ndarray, pd.DataFrame]:
    """Each pixel's true yearly change in volume, and the plots' visits in rotating panels."""
    regional = 0.009 * smooth_field(rng, shape, 50) + 0.003 * smooth_field(rng, shape, 8)
    rate = 0.008 + at_pixels(regional, pixels) + rng.normal(0, 0.012, len(pixels))
    slope = pixels["volume"].to_numpy() * rate.clip(-0.045, 0.045)

    panel = rng.integers(PANELS, size=len(drawn))
    plot, step = np.nonzero(np.arange(len(YEARS)) % PANELS == panel[:, None])
    visits = pixels.iloc[drawn[plot]][["fips", "stratum"]].assign(year=YEARS[0] + step)
    visits.insert(0, "plot_id", plot + 1)
    on_line = pixels["volume"].iloc[drawn[plot]] + slope[drawn[plot]] * (visits["year"] - YEARS[-1])
    visits["volume"] = (on_line * rng.gamma(50, 1 / 50, len(visits))).round(1)
    return slope, visits


def simulate_harvests(
    rng: np.random.Generator, shape: tuple[int, ...], pixels: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """The year of loss that a satellite reports (0 for none), and true removals (m³/ha a year)."""

    def field(km: float) -> np.ndarray:
        return at_pixels(smooth_field(rng, shape, km), pixels)

    def chance(probability: Any) -> np.ndarray:
        return rng.random(len(pixels)) < probability

    is_forest = pixels["volume"].to_numpy() > 0
    mountains = np.exp(-((km_from_crest(pixels["x"], pixels["y"]).to_numpy() / 130) ** 2))
    is_cut = is_forest & chance(expit(-0.5 - 1.2 * mountains + 0.5 * field(35) + 0.4 * field(8)))
    year = rng.choice(LOSS_YEARS, len(pixels))
    is_cleared = chance(expit(0.4 + 0.9 * field(45)))  # the others are thinned, and seldom seen
    stand = 150 * np.exp(0.3 * field(45)) * rng.gamma(6, 1 / 6, len(pixels))
    taken = is_cut * np.isin(year, REMOVAL_YEARS) * stand * np.where(is_cleared, 1, 0.45)

    storms = is_forest & chance(expit(-3.5 + 1.0 * field(15)))
    seen = (is_cut & chance(np.where(is_cleared, 0.9, 0.1))) | storms
    return seen * (year - 2000), taken / len(REMOVAL_YEARS)


def simulate_provinces(
    rng: np.random.Generator, shape: tuple[int, ...], pixels: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's province, and a basal area (m²/ha) whose link to the canopy differs by it."""
    ends, stoutness = np.array(list(PROVINCES.values())).T
    wiggle = 14 * at_pixels(smooth_field(rng, shape, 20), pixels)
    province = np.searchsorted(ends, km_from_crest(pixels["x"], pixels["y"]) + wiggle)
    basal_area = 1.7 * stoutness[province] * pixels["volume"].to_numpy() ** 0.5
    return np.array(list(PROVINCES))[province], basal_area


def simulate_elevations(
    rng: np.random.Generator, canopy: np.ndarray, transform: Any, pixels: pd.DataFrame
) -> tuple[np.ndarray, ...]:
    """A terrain model on a grid four times as coarse, the surface model, and land cover."""
    rows, columns = np.indices([size // 4 + 1 for size in canopy.shape])
    across = km_from_crest(*transform * (4 * columns + 2, 4 * rows + 2))
    land = 200 * expit((250 - across) / 60) + 700 * np.exp(-(((across + 20) / 60) ** 2))
    terrain = (land * np.exp(0.15 * smooth_field(rng, rows.shape, 3))).round()
    places = (pixels[["row", "column"]].to_numpy().T + 0.5) / 4 - 0.5
    ground = ndimage.map_coordinates(terrain, places, order=1, mode="nearest")

    # Photogrammetry invents heights over water and under clouds.
    is_lake = at_pixels(smooth_field(rng, canopy.shape, 2), pixels) > 1.7
    is_water = is_lake & (pixels["volume"].to_numpy() == 0)
    height = np.where(is_water, rng.uniform(0, 35, len(pixels)), at_pixels(canopy, pixels))
    height[rng.random(len(pixels)) < 0.002] = 120
    surface = as_grid((ground + height).round(), pixels, canopy, -9999)
    cover = as_grid(np.where(is_water, WATER, LAND), pixels, canopy, NODATA)
    return terrain.astype(np.int16), surface, cover


def county_table(
    rng: np.random.Generator, counties: gpd.GeoDataFrame, pixels: pd.DataFrame
) -> pd.DataFrame:
    """Survey units, what mills report, and the true means."""
    truth = pixels.groupby("fips")[["removals", "basal_area", "slope"]].mean().add_prefix("true_")
    table = counties[["fips"]].join(truth, on="fips")
    place = counties.centroid.x.groupby(counties["state"]).rank(pct=True)
    table.insert(1, "unit", counties["state"] + np.ceil(place * 4).astype(int).astype(str))
    reported = 0.75 * np.exp(rng.normal(0, 0.45, len(table)))
    table.insert(2, "mills", table["true_removals"] * reported)
    return table.round(3)


def shares(pixels: pd.DataFrame, column: str) -> pd.Series:
    found = pixels.groupby("fips")[column].value_counts(normalize=True)
    return found.sort_index().rename("weight")


def draw(rng: np.random.Generator, pixels: pd.DataFrame, km2_per_plot: float) -> np.ndarray:
    return np.flatnonzero(rng.random(len(pixels)) < (PIXEL / 1000) ** 2 / km2_per_plot)


def write_raster(path: Path, values: np.ndarray, **profile: Any) -> None:
    height, width = values.shape
    storage = {"count": 1, "dtype": values.dtype, "tiled": True, "compress": "deflate"}
    with rasterio.open(path, "w", height=height, width=width, **profile, **storage) as file:
        file.write(values, 1)


def main(folder: Path) -> None:
    rng = np.random.default_rng(SEED)
    growth, harvests, provinces, elevations, mills, dense = (
        np.random.default_rng([SEED, stream]) for stream in range(1, 7)
    )
    counties = gpd.read_file(Path(__file__).with_name("counties.gpkg"))
    canopy, transform, pixels = landscape(rng, counties)
    counties["true_volume"] = counties["fips"].map(pixels.groupby("fips")["volume"].mean()).round(2)

    drawn = draw(rng, pixels, KM2_PER_PLOT)
    chosen = pixels.iloc[drawn]
    places = shapely.points(chosen["x"], chosen["y"])
    values = chosen[["fips", "stratum", "volume"]].round(1)
    plots = gpd.GeoDataFrame(values, geometry=places, crs=counties.crs)
    plots.insert(0, "plot_id", np.arange(len(plots)) + 1)

    pixels["slope"], visits = simulate_visits(growth, canopy.shape, pixels, drawn)
    loss, pixels["removals"] = simulate_harvests(harvests, canopy.shape, pixels)
    pixels["province"], pixels["basal_area"] = simulate_provinces(provinces, canopy.shape, pixels)
    terrain, surface, cover = simulate_elevations(elevations, canopy, transform, pixels)

    columns = ["fips", "x", "y", "stratum", "province", "volume", "basal_area", "removals"]
    inventory = pixels.iloc[draw(dense, pixels, KM2_PER_DENSE_PLOT)][columns].round(1)
    inventory.insert(3, "panel", dense.integers(PANELS, size=len(inventory)) + 1)

    for name, layer in {"counties.gpkg": counties, "plots.gpkg": plots}.items():
        (folder / name).unlink(missing_ok=True)
        layer.to_file(folder / name, index=False)
    shares(pixels, "stratum").to_csv(folder / "strata.csv", float_format="%.8f")
    shares(pixels, "province").to_csv(folder / "provinces.csv", float_format="%.8f")
    visits.to_csv(folder / "visits.csv", index=False)
    inventory.astype({"x": int, "y": int}).to_csv(folder / "inventory.csv", index=False)
    county_table(mills, counties, pixels).to_csv(folder / "counties.csv", index=False)
    classes = {"crs": counties.crs, "transform": transform, "nodata": NODATA}
    write_raster(folder / "canopy.tif", canopy, **classes)
    write_raster(folder / "loss_year.tif", as_grid(loss, pixels, canopy, NODATA), **classes)
    write_raster(folder / "land_cover.tif", cover, **classes)
    metres = classes | {"nodata": -9999, "predictor": 2}
    write_raster(folder / "surface.tif", surface, **metres)
    coarse = from_origin(transform.c, transform.f, 4 * PIXEL, 4 * PIXEL)
    write_raster(folder / "terrain.tif", terrain, **metres | {"transform": coarse})


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
