"""GDAL's settings from ``rasterio.Env``, which other threads and processes would not see."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import rasterio
from rasterio.env import getenv, hasenv, setenv
from rasterio.session import DummySession

# rasterio sets these itself, to folders of the machine that it runs on.
OWN = ("GDAL_DATA", "PROJ_DATA", "PROJ_LIB", "RASTERIO_ENV")
SECRET = re.compile(r"KEY|SECRET|TOKEN|PWD|PASS|HEADER|BEARER|COOKIE|SAS|CONNECTION", re.I)


@dataclass(frozen=True, repr=False)
class Settings:
    options: dict[str, Any]

    @classmethod
    def current(cls) -> "Settings":
        options = getenv() if hasenv() else {}
        return cls({key: value for key, value in options.items() if key not in OWN})

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Under those that this thread has already."""
        present = self.current().options
        options = {key: value for key, value in self.options.items() if key not in present}
        if not options:
            yield
            return
        # Env refuses these by name, though it is where a session puts them.
        keys = {key: options.pop(key) for key in [*options] if key.startswith("AWS_")}
        with rasterio.Env.from_defaults(session=DummySession(), **options):
            setenv(**keys)
            yield

    def hidden_in(self, text: str) -> str:
        for key, value in self.options.items():
            if SECRET.search(key) and isinstance(value, str) and len(value) > 5:
                text = text.replace(value, "...")
        return text
