"""Small area estimation on polygons. Importing geosae gives every (Geo)DataFrame ``.sae``.

The names in ``__all__`` are the public interface; the subpackages are private.
"""

from geosae import accessor as _accessor  # noqa: F401
from geosae.errors import DataWarning, FitWarning, GeosaeWarning, InputError
from geosae.models.area_level import fh, fit_fh, fit_sfh, sfh
from geosae.models.fit import Fit, attach
from geosae.neighbours.graph import weights
from geosae.plotting.maps import map
from geosae.rasters.recipes import canopy_height
from geosae.rasters.zonal import zonal
from geosae.survey.direct import direct
from geosae.version import __version__

__all__ = [
    "DataWarning",
    "Fit",
    "FitWarning",
    "GeosaeWarning",
    "InputError",
    "__version__",
    "attach",
    "canopy_height",
    "direct",
    "fh",
    "fit_fh",
    "fit_sfh",
    "map",
    "sfh",
    "weights",
    "zonal",
]
