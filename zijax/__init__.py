"""Zero-inflated, hurdle and truncated regression on JAX.

The public interface is what this module and `zijax.core` list in `__all__`. The other modules
are private and may change.
"""

from zijax import core
from zijax._version import __version__
from zijax.api import fit, load
from zijax.errors import DataError, FileFormatError, FitWarning, FormulaError, ModelError
from zijax.results.fit import Fit
from zijax.simulation.bootstrap import Bootstrap

__all__ = [
    "Bootstrap",
    "DataError",
    "FileFormatError",
    "Fit",
    "FitWarning",
    "FormulaError",
    "ModelError",
    "__version__",
    "core",
    "fit",
    "load",
]
