"""Zero-inflated, hurdle and truncated regression on JAX.

The public interface is what this module, `zijax.core`, `zijax.plot`, `zijax.bayes` and
`zijax.sklearn` list in `__all__`. The other modules are private and may change.
"""

from zijax import core, plot
from zijax._version import __version__
from zijax.api import fit, load
from zijax.diagnostics.frequencies import Frequencies
from zijax.errors import DataError, FileFormatError, FitWarning, FormulaError, ModelError
from zijax.formula.dependence import AR1, GEE, INGARCH, MarkovSwitching
from zijax.formula.local import Local
from zijax.formula.pairs import Copula, Diagonal, Margin
from zijax.formula.penalty import Penalty, Tuning
from zijax.formula.tied import Tied
from zijax.hypotheses.result import HypothesisTest
from zijax.learning.networks import Network, NetworkFit, fit_network
from zijax.learning.screening import Screening, screen
from zijax.learning.stepwise import Stepwise, stepwise
from zijax.learning.trees import Tree, fit_tree
from zijax.many.fitting import fit_many
from zijax.parallel.cache import CompilationCache
from zijax.results.comparison import compare
from zijax.results.fit import Fit
from zijax.results.hypotheses import lrt, score_test, vuong, wald_test
from zijax.results.selection import PenaltyPath
from zijax.simulation.bootstrap import Bootstrap
from zijax.simulation.cross_validation import CrossValidation
from zijax.studies.analysis import Analysis
from zijax.studies.planned import PlannedTest
from zijax.studies.results import Study
from zijax.studies.running import study
from zijax.studies.sample_size import SampleSize, sample_size
from zijax.studies.scenario import Scenario

__all__ = [
    "AR1",
    "GEE",
    "INGARCH",
    "Analysis",
    "Bootstrap",
    "CompilationCache",
    "Copula",
    "CrossValidation",
    "DataError",
    "Diagonal",
    "FileFormatError",
    "Fit",
    "FitWarning",
    "FormulaError",
    "Frequencies",
    "HypothesisTest",
    "Local",
    "Margin",
    "MarkovSwitching",
    "ModelError",
    "Network",
    "NetworkFit",
    "Penalty",
    "PenaltyPath",
    "PlannedTest",
    "SampleSize",
    "Scenario",
    "Screening",
    "Stepwise",
    "Study",
    "Tied",
    "Tree",
    "Tuning",
    "__version__",
    "compare",
    "core",
    "fit",
    "fit_many",
    "fit_network",
    "fit_tree",
    "load",
    "lrt",
    "plot",
    "sample_size",
    "score_test",
    "screen",
    "stepwise",
    "study",
    "vuong",
    "wald_test",
]
