"""The interactive map as a folium map. Its layers share one copy of the outlines."""

import json
import re
from importlib.resources import files
from typing import Any

import folium
import numpy as np
from branca.element import MacroElement
from jinja2 import Template

from geosae.errors import InputError

# What could end the script, or start a tag in branca's second pass of the template over it.
UNSAFE = re.compile(r"[<>&]|\{(?=[{%#])")


class _Estimates(MacroElement):
    _template = Template("""
        {% macro header(this, kwargs) %}<style>{{ this.css }}</style>{% endmacro %}
        {% macro script(this, kwargs) %}
        ({{ this.js }})({{ this._parent.get_name() }}, {{ this.data }});
        {% endmacro %}
    """)

    def __init__(self, data: dict[str, Any]) -> None:
        super().__init__()
        self._name = "estimates"
        self.css, self.js = (
            files(__package__).joinpath(f"explore.{kind}").read_text(encoding="utf-8")
            for kind in ("css", "js")
        )
        text = json.dumps(data, separators=(",", ":"), allow_nan=False)
        self.data = UNSAFE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


class _Map(folium.Map):
    """Fetches only Leaflet, until the user adds something that may need folium's other files."""

    def render(self, **kwargs: Any) -> Any:
        own = (_Estimates, folium.TileLayer)
        plain = all(isinstance(child, own) for child in self._children.values())
        links = self.default_js, self.default_css
        if plain:
            self.default_js = [link for link in links[0] if link not in OTHER_LINKS]
            self.default_css = [link for link in links[1] if link not in OTHER_LINKS]
        try:
            return super().render(**kwargs)
        finally:
            self.default_js, self.default_css = links


OTHER_LINKS = [
    (name, address)
    for name, address in [*folium.Map.default_js, *folium.Map.default_css]
    if name not in ("leaflet", "leaflet_css")
]


def leaflet_map(data: dict[str, Any], bounds: np.ndarray, on_earth: bool, tiles: Any) -> folium.Map:
    west, south, east, north = bounds.tolist()
    try:
        page = _Map(
            location=[(south + north) / 2, (west + east) / 2],
            tiles=tiles,
            crs="EPSG3857" if on_earth else "Simple",
            prefer_canvas=True,
            control_scale=on_earth,
            font_size="13px",
            zoom_snap=0.25,
        )
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(
            f'tiles={tiles!r} is not a background map that folium knows, as "OpenStreetMap" is. '
            f"For an address of your own, pass a folium.TileLayer. {error}"
        ) from None
    view = {"bounds": [[south, west], [north, east]], "opacity": 0.8 if tiles else 1}
    page.add_child(_Estimates(data | view))
    return page
