"""Reading a layer from a GIS file."""

from pathlib import Path

import pandas as pd
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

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
        return pyogrio.read_dataframe(path, layer=layer or likely[0])
    except (DataSourceError, DataLayerError, UnicodeError) as error:
        raise InputError(f"{path} cannot be read as a GIS file: {error}") from None
