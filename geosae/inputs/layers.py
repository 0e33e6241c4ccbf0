"""Reading a layer from a GIS file."""

from pathlib import Path

import pandas as pd
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError
from shapely.errors import GEOSException

from geosae.errors import InputError, listing


def read_layer(path: Path, layer: str | None, option: str) -> pd.DataFrame:
    """The named layer, or the file's only one. ``option`` is how a user names a layer."""
    try:
        layers = pyogrio.list_layers(path)
        names = [name for name, _ in layers]
        # Beside one layer with geometry, plain tables are styles and notes.
        likely = [name for name, kind in layers if kind] or names
        if layer not in names and (layer is not None or len(likely) != 1):
            raise InputError(
                f"{path} has the layers {listing(names, 15)}. Choose one with {option}=."
            )
        return _read(path, layer or likely[0])
    except (DataSourceError, DataLayerError, GEOSException, UnicodeError) as error:
        raise InputError(f"{path} cannot be read as a GIS file: {error}") from None


def _read(path: Path, layer: str) -> pd.DataFrame:
    """pyogrio turns whole numbers into floats if any is null, which rounds long ids."""
    frame = pyogrio.read_dataframe(path, layer=layer)
    info = pyogrio.read_info(path, layer=layer)
    for name, stored in zip(info["fields"], info["dtypes"], strict=True):
        if stored.startswith(("int", "bool")) and frame[name].dtype.kind == "f":
            known = frame[name].notna()
            values = frame[name].mask(frame[name].abs() >= 2**53, 0)
            values = values.astype("boolean" if stored == "bool" else "Int64")
            if frame[name].abs().max() >= 2**53:
                where = '"{}" IS NOT NULL'.format(name.replace('"', '""'))
                exact = pyogrio.read_dataframe(path, layer=layer, columns=[name], where=where)
                values[known] = exact[name].to_numpy()
            frame[name] = values
    return frame
