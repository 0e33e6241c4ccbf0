"""QGIS styles that draw a column in the classes and colours of ``.sae.map``.

They are rule-based. A graduated style would leave out the areas with no value, and put a value
that is on a break in the class below it.
"""

import re
from itertools import pairwise
from uuid import NAMESPACE_OID, uuid5
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import pandas as pd

from geosae.exporting.contents import plain
from geosae.inputs import frames
from geosae.plotting.scales import NO_VALUE_COLOUR, NO_VALUE_LABEL, scale_for

NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def style_of(areas: pd.DataFrame, column: str, stored_as: str) -> str | None:
    """The QML of a column that the file has as ``stored_as``; None if it is not of numbers."""
    if NOT_IN_XML.search(stored_as) or plain(areas[column]).dtype.kind not in "iuf":
        return None
    if (scale := scale_for(areas, column)).breaks is None:
        return None
    field = '"{}"'.format(stored_as.replace('"', '""'))
    values = frames.numbers(areas, column)
    always = [f"abs({field}) <= 1e308"] if np.isinf(values).any() else []
    if (scale.codes[values == 0] < 0).any():  # errors that are zero only by chance
        always.append(f"{field} <> 0")
    classes = []
    if scale.labels:
        tests = [_test(field, *ends, always) for ends in pairwise([None, *scale.breaks, None])]
        classes = list(zip(tests, scale.labels, scale.colours, strict=True))[::-1]
    if (scale.codes < 0).any():
        # No test in QGIS is true of infinity.
        empty = "ELSE" if always else f"{field} IS NULL"
        classes.append((empty, NO_VALUE_LABEL, NO_VALUE_COLOUR))

    def key(part: object) -> str:
        return f"{{{uuid5(NAMESPACE_OID, f'{stored_as} {part}')}}}"

    root = Element("qgis", version="3.22.0", styleCategories="Symbology")
    renderer = SubElement(root, "renderer-v2", type="RuleRenderer", symbollevels="0")
    rules = SubElement(renderer, "rules", key=key("rules"))
    heading = SubElement(rules, "rule", key=key("title"), label=NOT_IN_XML.sub(" ", scale.title))
    symbols = SubElement(renderer, "symbols")
    for place, (test, label, colour) in enumerate(classes):
        SubElement(heading, "rule", key=key(place), filter=test, label=label, symbol=str(place))
        symbols.append(_fill(str(place), colour, len(areas)))
    SubElement(root, "layerGeometryType").text = "2"  # polygons
    return "<!DOCTYPE qgis>\n" + tostring(root, encoding="unicode")


def _test(field: str, low: float | None, high: float | None, always: list[str]) -> str:
    ends = [(">=", low), ("<", high)]
    tests = [f"{field} {sign} {float(end)!r}" for sign, end in ends if end is not None]
    return " AND ".join([*tests, *always]) or f"{field} IS NOT NULL"


def _fill(name: str, colour: str, count: int) -> Element:
    settings = {
        "color": ",".join(map(str, [*bytes.fromhex(colour[1:7]), 255])),
        "style": "solid",
        # Thinner where there are many areas, so that the outlines do not hide the colours.
        "outline_color": f"0,0,0,{round(min(80, 3000 / count**0.5))}",
        "outline_style": "solid",
        "outline_width": "0.1",
        "outline_width_unit": "MM",
    }
    symbol = Element("symbol", name=name, type="fill", alpha="1")
    layer = SubElement(symbol, "layer", {"class": "SimpleFill", "enabled": "1", "pass": "0"})
    options = SubElement(layer, "Option", type="Map")
    for option, value in settings.items():
        SubElement(options, "Option", name=option, type="QString", value=value)
    return symbol
