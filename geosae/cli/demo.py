"""``geosae demo``: the main job on the samples."""

import os
import shlex
import subprocess
from pathlib import Path

from geosae.cli.console import say
from geosae.samples import sample_path


def announce(out: Path) -> list[str]:
    """Print the command that the demo stands for, and give its arguments."""
    arguments = [
        *("estimate", str(sample_path("counties.gpkg"))),
        *("--plots", str(sample_path("plots.gpkg"))),
        *("--raster", f"canopy={sample_path('canopy.tif')}"),
        *("--formula", "volume ~ canopy_mean"),
        *("--out", str(out.absolute() if str(out).startswith("-") else out)),
    ]
    quoted = subprocess.list2cmdline if os.name == "nt" else shlex.join
    say(
        "The samples are a simulated forest on real counties. This demo runs:\n\n"
        f"{quoted(['geosae', *arguments])}\n"
    )
    return arguments
