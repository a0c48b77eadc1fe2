"""Every feature, and the methods that each gives to the results. A new feature is entered here."""

from zijax.features.absorbed import feature as absorbed
from zijax.features.absorbed import results as absorbed_results
from zijax.features.additive import feature as additive
from zijax.features.additive import results as additive_results
from zijax.features.constraints import feature as constraints
from zijax.features.equations import feature as equations
from zijax.features.errors import feature as errors
from zijax.features.firth import feature as firth
from zijax.features.fixed import feature as fixed
from zijax.features.gee import feature as gee
from zijax.features.gee import results as gee_results
from zijax.features.local import feature as local
from zijax.features.local import results as local_results
from zijax.features.mixed import feature as mixed
from zijax.features.mixed import marginalized as mixed_marginalized
from zijax.features.mixed import reml as mixed_reml
from zijax.features.mixed import results as mixed_results
from zijax.features.nonlinear import feature as nonlinear
from zijax.features.own_penalty import feature as own_penalty
from zijax.features.pairs import feature as pairs
from zijax.features.pairs import results as pairs_results
from zijax.features.penalties import feature as penalties
from zijax.features.penalties import results as penalties_results
from zijax.features.series import feature as series
from zijax.features.series import results as series_results
from zijax.features.survey import feature as survey
from zijax.features.ties import feature as ties
from zijax.means import method as means_method
from zijax.problem.feature import Feature
from zijax.results import term_tables
from zijax.results.fit import BaseFit
from zijax.simulation.bootstrap import BaseBootstrap

FEATURES: tuple[type[Feature], ...] = (
    pairs.Paired,
    nonlinear.NonlinearPredictors,
    local.LocalInflation,
    ties.TiedParts,
    series.Filter,
    gee.EstimatingEquations,
    series.Lags,
    mixed.RandomEffects,
    mixed_marginalized.MarginalizedEffects,
    mixed_reml.RestrictedLikelihood,
    absorbed.AbsorbedEffects,
    additive.Smooths,
    own_penalty.OwnPenalty,
    penalties.Penalized,
    survey.SurveyDesign,
    errors.OtherErrors,
    fixed.FixedCoefficients,
    firth.Firth,
    constraints.Constrained,
    equations.OwnEquation,
)
"""In the order in which they read a model's arguments, and in which a summary speaks of them."""


class Fit(BaseFit):
    """A fitted model, made by `zijax.fit` or `zijax.load`. It never changes."""

    term_tests = term_tables.term_tests
    drop_one = term_tables.drop_one
    means = means_method.means
    member = pairs_results.member
    bandwidth = property(local_results.bandwidth)
    bandwidth_scores = property(local_results.bandwidth_scores)
    inflation_curve = local_results.inflation_curve
    forecast = series_results.forecast
    working_correlation = property(gee_results.working_correlation)
    variance_components = mixed_results.variance_components
    group_covariances = mixed_results.group_covariances
    group_effects = mixed_results.group_effects
    variance_explained = mixed_results.variance_explained
    absorbed_effects = absorbed_results.absorbed_effects
    bias_corrected = absorbed_results.bias_corrected
    smoothing_parameters = property(additive_results.smoothing_parameters)
    smooths = additive_results.smooths
    smooth_curve = additive_results.smooth_curve
    penalty_path = property(penalties_results.penalty_path)
    refit = penalties_results.refit


class Bootstrap(BaseBootstrap):
    """Refits of resampled data; see `Fit.bootstrap`.

    Attributes:
        resample: "parametric", "case", "cluster" or "design".
        seed: gives these replicates again, also when it was chosen at random.
    """

    inflation_curve = local_results.bootstrap_curve
    smooth_curve = additive_results.bootstrap_curve
    variance_components = mixed_results.bootstrap_components
