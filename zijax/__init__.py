"""Zero-inflated, hurdle and truncated regression on JAX.

The public interface is what this module, `zijax.core`, `zijax.plot`, `zijax.bayes` and
`zijax.sklearn` list in `__all__`. The other modules are private and may change.
"""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from zijax._garbage import collections_paused
from zijax._version import __version__

if TYPE_CHECKING:
    from zijax import core, plot
    from zijax.api import fit, load
    from zijax.diagnostics.frequencies import Frequencies
    from zijax.errors import DataError, FileFormatError, FitWarning, FormulaError, ModelError
    from zijax.features.errors.options import NeweyWest
    from zijax.features.gee.options import GEE
    from zijax.features.local.options import Local
    from zijax.features.mixed.options import AR, AR1
    from zijax.features.mixed.structures.given import CAR, KnownCovariance
    from zijax.features.mixed.structures.own import CovarianceStructure
    from zijax.features.pairs.options import Copula, Diagonal, Margin
    from zijax.features.penalties.options import Penalty, Tuning
    from zijax.features.penalties.results import PenaltyPath
    from zijax.features.penalties.screening import Screening, screen
    from zijax.features.series.options import INGARCH, MarkovSwitching
    from zijax.features.survey.options import Survey
    from zijax.features.ties.options import Tied
    from zijax.hypotheses.result import HypothesisTest
    from zijax.learning.networks import Network, NetworkFit, fit_network
    from zijax.learning.stepwise import Stepwise, stepwise
    from zijax.learning.trees import Tree, fit_tree
    from zijax.many.fitting import fit_many
    from zijax.many.groups import fit_groups
    from zijax.means.result import Means
    from zijax.parallel.cache import CompilationCache
    from zijax.registry import Bootstrap, Fit
    from zijax.reporting.pooled import Pooled, pool
    from zijax.reporting.scoring import scores
    from zijax.reporting.tables import RegressionTable, table
    from zijax.results.comparison import compare
    from zijax.results.hypotheses import lrt, score_test, vuong, wald_test, wild_test
    from zijax.simulation.cross_validation import CrossValidation
    from zijax.streaming.delimited import CSV
    from zijax.studies.analysis import Analysis
    from zijax.studies.estimands import Estimand
    from zijax.studies.estimators import JaxEstimator, PythonEstimator
    from zijax.studies.numpy_draws import with_numpy
    from zijax.studies.planned import PlannedTest
    from zijax.studies.procedures import Procedure
    from zijax.studies.results import Study
    from zijax.studies.running import study
    from zijax.studies.sample_size import SampleSize, sample_size
    from zijax.studies.scenario import Scenario
    from zijax.studies.shards import merge_shards

__all__ = [
    "AR",
    "AR1",
    "CAR",
    "CSV",
    "GEE",
    "INGARCH",
    "Analysis",
    "Bootstrap",
    "CompilationCache",
    "Copula",
    "CovarianceStructure",
    "CrossValidation",
    "DataError",
    "Diagonal",
    "Estimand",
    "FileFormatError",
    "Fit",
    "FitWarning",
    "FormulaError",
    "Frequencies",
    "HypothesisTest",
    "JaxEstimator",
    "KnownCovariance",
    "Local",
    "Margin",
    "MarkovSwitching",
    "Means",
    "ModelError",
    "Network",
    "NetworkFit",
    "NeweyWest",
    "Penalty",
    "PenaltyPath",
    "PlannedTest",
    "Pooled",
    "Procedure",
    "PythonEstimator",
    "RegressionTable",
    "SampleSize",
    "Scenario",
    "Screening",
    "Stepwise",
    "Study",
    "Survey",
    "Tied",
    "Tree",
    "Tuning",
    "__version__",
    "compare",
    "core",
    "fit",
    "fit_groups",
    "fit_many",
    "fit_network",
    "fit_tree",
    "load",
    "lrt",
    "merge_shards",
    "plot",
    "pool",
    "sample_size",
    "score_test",
    "scores",
    "screen",
    "stepwise",
    "study",
    "table",
    "vuong",
    "wald_test",
    "wild_test",
    "with_numpy",
]

# A module is imported when one of its names is first used, since an analysis needs few of them.
_NAMES = {
    "api": ["fit", "load"],
    "diagnostics.frequencies": ["Frequencies"],
    "errors": ["DataError", "FileFormatError", "FitWarning", "FormulaError", "ModelError"],
    "features.errors.options": ["NeweyWest"],
    "features.gee.options": ["GEE"],
    "features.local.options": ["Local"],
    "features.mixed.options": ["AR", "AR1"],
    "features.mixed.structures.own": ["CovarianceStructure"],
    "features.mixed.structures.given": ["CAR", "KnownCovariance"],
    "features.pairs.options": ["Copula", "Diagonal", "Margin"],
    "features.penalties.options": ["Penalty", "Tuning"],
    "features.penalties.results": ["PenaltyPath"],
    "features.penalties.screening": ["Screening", "screen"],
    "features.series.options": ["INGARCH", "MarkovSwitching"],
    "features.survey.options": ["Survey"],
    "features.ties.options": ["Tied"],
    "hypotheses.result": ["HypothesisTest"],
    "learning.networks": ["Network", "NetworkFit", "fit_network"],
    "learning.stepwise": ["Stepwise", "stepwise"],
    "learning.trees": ["Tree", "fit_tree"],
    "many.fitting": ["fit_many"],
    "many.groups": ["fit_groups"],
    "means.result": ["Means"],
    "parallel.cache": ["CompilationCache"],
    "registry": ["Bootstrap", "Fit"],
    "reporting.pooled": ["Pooled", "pool"],
    "reporting.scoring": ["scores"],
    "reporting.tables": ["RegressionTable", "table"],
    "results.comparison": ["compare"],
    "results.hypotheses": ["lrt", "score_test", "vuong", "wald_test", "wild_test"],
    "simulation.cross_validation": ["CrossValidation"],
    "streaming.delimited": ["CSV"],
    "studies.analysis": ["Analysis"],
    "studies.estimands": ["Estimand"],
    "studies.estimators": ["JaxEstimator", "PythonEstimator"],
    "studies.numpy_draws": ["with_numpy"],
    "studies.planned": ["PlannedTest"],
    "studies.procedures": ["Procedure"],
    "studies.results": ["Study"],
    "studies.running": ["study"],
    "studies.sample_size": ["SampleSize", "sample_size"],
    "studies.scenario": ["Scenario"],
    "studies.shards": ["merge_shards"],
}
_MODULES = {name: module for module, names in _NAMES.items() for name in names}


@collections_paused()
def _imported(module: str) -> ModuleType:
    return import_module(f"zijax.{module}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # where it would make every misspelt name look valid

    def __getattr__(name: str) -> object:
        if name in ("core", "plot"):
            return _imported(name)
        if name not in _MODULES:
            raise AttributeError(f"module 'zijax' has no attribute {name!r}")
        globals()[name] = getattr(_imported(_MODULES[name]), name)
        return globals()[name]
