"""Where the sample data are."""

from pathlib import Path

from geosae.errors import InputError

_PACKAGE = Path(__file__).resolve().parent
# A wheel has them inside the package. An editable install runs from the repository.
_FOLDERS = (_PACKAGE / "sample_shapes", _PACKAGE.parent / "sample_shapes")
_SUFFIXES = (".csv", ".gpkg", ".tif")


def sample_path(name: str) -> Path:
    """The path of a file of the sample data that are installed with geosae.

    The counties are real and everything else is simulated. ``sample_path("README.md")``
    describes the files.

    Parameters
    ----------
    name
        The file's name, such as ``"counties.gpkg"``, ``"plots.gpkg"`` or ``"canopy.tif"``.

    Examples
    --------
    >>> import geopandas as gpd, geosae
    >>> len(gpd.read_file(geosae.sample_path("counties.gpkg")))
    328
    """
    folder = next((f for f in _FOLDERS if (f / "counties.gpkg").is_file()), None)
    if folder is None:
        raise InputError(f"This copy of geosae has no samples in {_FOLDERS[0]}. Install it again.")
    names = sorted(path.name for path in folder.iterdir() if path.suffix in _SUFFIXES)
    if name not in (*names, "README.md"):
        raise InputError(f"There is no sample {name!r}. The samples are {', '.join(names)}.")
    return folder / name
