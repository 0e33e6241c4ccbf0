"""A GeoPackage's layer, with its styles, its column descriptions and the models' parameters."""

import sqlite3
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path

from geosae.errors import InputError, warn
from geosae.exporting import parameters
from geosae.exporting.completeness import has_spatial_index
from geosae.exporting.contents import Contents, attributes, distinct_in_any_case, free_name
from geosae.exporting.layers import cut_short, write_layer
from geosae.exporting.qgis import style_of
from geosae.inputs.frames import name_rows
from geosae.inputs.geometry import has_geometry, repeated_outlines

OWNER = "geosae"  # tells our styles from those that the user saved
RESERVED = "gpkg", "rtree_", "sqlite_", "layer_styles", "ogr_empty_table"
MOST_COLUMNS = 2_000  # SQLite's
# The tables of the standard's schema extension, and the one where QGIS looks for styles.
SCHEMA_TABLES = {
    "gpkg_data_columns": """
        table_name TEXT NOT NULL, column_name TEXT NOT NULL, name TEXT, title TEXT,
        description TEXT, mime_type TEXT, constraint_name TEXT,
        CONSTRAINT pk_gdc PRIMARY KEY (table_name, column_name),
        CONSTRAINT gdc_tn UNIQUE (table_name, name)""",
    "gpkg_data_column_constraints": """
        constraint_name TEXT NOT NULL, constraint_type TEXT NOT NULL, value TEXT,
        min NUMERIC, min_is_inclusive BOOLEAN, max NUMERIC, max_is_inclusive BOOLEAN,
        description TEXT, CONSTRAINT gdcc_ntv UNIQUE (constraint_name, constraint_type, value)""",
}
EXTENSIONS = """
    table_name TEXT, column_name TEXT, extension_name TEXT NOT NULL, definition TEXT NOT NULL,
    scope TEXT NOT NULL, CONSTRAINT ge_tce UNIQUE (table_name, column_name, extension_name)"""
STYLES = """
    id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, f_table_catalog TEXT(256),
    f_table_schema TEXT(256), f_table_name TEXT(256), f_geometry_column TEXT(256), styleName TEXT,
    styleQML TEXT, styleSLD TEXT, useAsDefault BOOLEAN, description TEXT, owner TEXT(30),
    ui TEXT(30), update_time DATETIME DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ', 'now'))"""


def check_closed(target: Path) -> None:
    """An open file's log would be played into the file that replaces it."""
    if Path(f"{target}-wal").exists():
        raise InputError(f"{target} is open in another program. Close it first.")


def write_geopackage(contents: Contents, path: Path) -> None:
    """Write the layer, and keep the other layers of an earlier file."""
    areas, target, layer = contents.areas, contents.target, contents.layer
    if layer.lower().startswith(RESERVED):
        raise InputError(f"layer={layer!r} is a name that a GeoPackage keeps for itself.")
    check_closed(target)
    table = attributes(areas)
    outlines = areas.geometry if has_geometry(areas) else None
    if (width := 1 + table.shape[1] + (outlines is not None)) > MOST_COLUMNS:
        raise InputError(
            f"A GeoPackage's layer holds {MOST_COLUMNS:,} columns, counting its row numbers and "
            f"any outlines, and the areas need {width:,}. Drop some, or write a .parquet or .csv "
            "file."
        )
    names = distinct_in_any_case(table.columns, target)
    # A user's own "fid" would otherwise become the key, and reorder the rows.
    keys = {
        "FID": free_name("fid", names.values()),
        "GEOMETRY_NAME": free_name("geom", names.values()),
    }
    drawn = outlines is not None and outlines.geom_type.isin(["Polygon", "MultiPolygon"]).any()
    styles = _styles(contents, names) if drawn else {}
    if styles and (hidden := repeated_outlines(outlines)).any():
        warn(
            f"In a GIS, {name_rows(areas, hidden)} will be hidden under a later row with the same "
            "outline. If the table has several periods, filter the layer to one."
        )
    # Older programs warn of GDAL's default version, and nothing here needs it.
    settings = {"driver": "GPKG", "dataset_options": {"VERSION": "1.2"}}
    described = {layer: {names[c]: line for c, line in contents.descriptions.items()}}
    try:
        if target.exists() and target.stat().st_size:
            _copy_earlier(contents, path)
        table = table.rename(columns=names)
        write_layer(table, outlines, path, target, layer=layer, layer_options=keys, **settings)
        if outlines is not None and not has_spatial_index(path, layer, keys["GEOMETRY_NAME"]):
            raise cut_short(target)
        if contents.parameters is not None:
            name = f"{layer}_parameters"
            write_layer(contents.parameters, None, path, target, layer=name, **settings)
            described[name] = parameters.COLUMNS
        with closing(sqlite3.connect(path)) as database, database:
            for name, lines in described.items():
                _describe(database, name, lines)
            _save_styles(database, layer, keys["GEOMETRY_NAME"], styles)
    except sqlite3.Error as error:
        raise InputError(f"{target} cannot be written: {error}") from None


def _styles(contents: Contents, names: Mapping[str, str]) -> dict[str, tuple[str, str]]:
    return {
        names[column]: (qml, contents.descriptions.get(column, ""))
        for column in contents.styled
        if (qml := style_of(contents.areas, column, names[column]))
    }


def _copy_earlier(contents: Contents, path: Path) -> None:
    """Copy it without the layer's old parameters, which do not belong to the new estimates."""
    target, layer = contents.target, contents.layer
    with closing(sqlite3.connect(target)) as old, closing(sqlite3.connect(path)) as new:
        old.backup(new)
        if not _columns(new, "gpkg_contents"):
            raise InputError(
                f"{target} is there already and is no GeoPackage. Choose another name."
            )
        kinds = dict(new.execute("SELECT table_name, data_type FROM gpkg_contents"))
        if _columns(new, layer) and kinds.get(layer) not in ("features", "attributes"):
            raise InputError(
                f"{target} has a raster, or a table that differs from {layer!r} only in letter "
                "case, under that name. Choose another layer=."
            )
        name = f"{layer}_parameters"
        found = _columns(new, name)
        if found[1:] == list(parameters.COLUMNS):
            new.execute('DROP TABLE "{}"'.format(name.replace('"', '""')))
            for index in ("gpkg_data_columns", "gpkg_ogr_contents", "gpkg_contents"):
                if _columns(new, index):
                    new.execute(f"DELETE FROM {index} WHERE table_name = ?", [name])
            new.commit()
        elif found and contents.parameters is not None:
            raise InputError(
                f"{target} has a table {name!r} that geosae did not write, and the parameters "
                "would replace it. Choose another layer=."
            )


def _columns(database: sqlite3.Connection, table: str) -> list[str]:
    """Empty if there is no such table."""
    return [name for (name,) in database.execute("SELECT name FROM pragma_table_info(?)", [table])]


def _describe(database: sqlite3.Connection, table: str, lines: Mapping[str, str]) -> None:
    if not lines:
        return
    database.execute(f"CREATE TABLE IF NOT EXISTS gpkg_extensions ({EXTENSIONS})")
    for name, columns in SCHEMA_TABLES.items():
        database.execute(f"CREATE TABLE IF NOT EXISTS {name} ({columns})")
        database.execute(
            """INSERT INTO gpkg_extensions (table_name, extension_name, definition, scope)
            SELECT :name, 'gpkg_schema', 'http://www.geopackage.org/spec121/#extension_schema',
                'read-write'
            WHERE NOT EXISTS (SELECT 1 FROM gpkg_extensions WHERE table_name = :name)""",
            {"name": name},
        )
    database.executemany(
        "REPLACE INTO gpkg_data_columns (table_name, column_name, description) VALUES (?, ?, ?)",
        [(table, *line) for line in lines.items()],
    )


def _save_styles(
    database: sqlite3.Connection, layer: str, shapes: str, styles: Mapping[str, tuple[str, str]]
) -> None:
    """Replace our earlier styles of this layer. The first is the default."""
    if not _columns(database, "layer_styles"):
        if not styles:
            return
        database.execute(f"CREATE TABLE layer_styles ({STYLES})")
        database.execute(
            """INSERT INTO gpkg_contents (table_name, data_type, identifier, srs_id)
            VALUES ('layer_styles', 'attributes', 'layer_styles', 0)"""
        )
    database.execute(
        "DELETE FROM layer_styles WHERE f_table_name = ? AND owner = ?", [layer, OWNER]
    )
    if styles:
        database.execute("UPDATE layer_styles SET useAsDefault = 0 WHERE f_table_name = ?", [layer])
    kept = database.execute("SELECT styleName FROM layer_styles WHERE f_table_name = ?", [layer])
    taken = [name for (name,) in kept if name]
    database.executemany(
        """INSERT INTO layer_styles (f_table_catalog, f_table_schema, f_table_name,
            f_geometry_column, styleName, styleQML, styleSLD, useAsDefault, description, owner,
            update_time)
        VALUES ('', '', ?, ?, ?, ?, '', ?, ?, ?, strftime('%Y-%m-%dT%H:%M:%fZ', 'now'))""",
        [
            (layer, shapes, free_name(name, taken), qml, place == 0, line, OWNER)
            for place, (name, (qml, line)) in enumerate(styles.items())
        ],
    )
