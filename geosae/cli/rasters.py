"""The rasters on the command line, each with its band, nodata and CRS."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

from geosae.cli.messages import flag
from geosae.errors import InputError, listing
from geosae.inputs.packed import LAYER_SUFFIXES, is_table
from geosae.rasters.addresses import printable
from geosae.rasters.pixels import Source
from geosae.rasters.sources import open_raster

STRATA = "stratum-weights"  # the name of that file, if it is a raster


def _numbers(text: str) -> list[float]:
    """Whole numbers stay exact."""
    return [int(part) if part.lstrip(" -").isdigit() else float(part) for part in text.split(",")]


# By option: the library's name for it, its reader, and an example.
SETTINGS: dict[str, tuple[str, Callable[[str], Any], str]] = {
    "band": ("band", int, "2"),
    "nodata": ("nodata", _numbers, "254,255"),
    "raster_crs": ("crs", str, "EPSG:4326"),
}


def raster_paths(options: Namespace) -> dict[str, list[str]]:
    """The tiles of each raster, by name."""
    rasters: dict[str, list[str]] = {}
    for given in options.raster:
        name, _, path = given.partition("=")
        if not (name and path) or "?" in name:
            raise InputError(
                f"--raster takes NAME=FILE, such as canopy=canopy.tif, not {printable(given)!r}."
            )
        rasters.setdefault(name, []).append(path)
    strata = options.stratum_weights
    if strata and not (is_table(strata) or strata.suffix.lower() in (*LAYER_SUFFIXES, ".zip")):
        rasters[STRATA] = [str(strata)]
    return rasters


def open_rasters(options: Namespace) -> dict[str, Source]:
    paths = raster_paths(options)
    settings: dict[str, dict[str, Any]] = {name: {} for name in paths}
    for option, (keyword, read, example) in SETTINGS.items():
        for given in getattr(options, option):
            name, _, text = given.partition("=")
            if name not in paths and len(paths) == 1 and (not text or name.startswith("+")):
                name, text = next(iter(paths)), given
            if name not in paths:
                raise InputError(
                    f"{flag(option)} takes NAME={example}, where NAME is one of the rasters: "
                    f"{listing(paths) or 'there are none'}. It is given {given!r}."
                )
            try:
                value = read(text)
            except ValueError:
                raise InputError(
                    f"{flag(option)} takes such as {name}={example}, not {given!r}."
                ) from None
            if keyword in settings[name]:
                if keyword != "nodata":
                    raise InputError(f"{flag(option)} is given twice for {name}.")
                value += settings[name][keyword]
            settings[name][keyword] = value
    return {
        name: open_raster(tiles if len(tiles) > 1 else tiles[0], **settings[name])
        for name, tiles in paths.items()
    }
