"""Random effects under which the main coefficients describe the population's mean.

If u is normal with variance v, the mean of exp(u) is exp(v/2). So with a log link, a group's
predictor is x'b - v/2 + u (Heagerty, 1999; Long et al., 2015).
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Inexact, PRNGKeyArray, PyTree

from zijax.errors import ModelError, check_flag
from zijax.families.base import Family
from zijax.features.mixed.feature import RandomEffects
from zijax.features.mixed.gradient import Gradient
from zijax.features.mixed.latent import PART, Latent
from zijax.features.mixed.sparse_latent import SparseLatent
from zijax.features.mixed.structures.base import Covariance
from zijax.formula.recipe import Recipe
from zijax.models.rows import Coefficients, Context, Rows
from zijax.numerics.arrays import Predictors
from zijax.numerics.types import Array
from zijax.problem.arguments import ModelArguments
from zijax.problem.feature import Feature
from zijax.problem.operations import INFERENCE, operations
from zijax.problem.specification import Specification
from zijax.results.archive import Stored


class MarginalizedLatent(Latent):
    """The main part has effects and a log link, and each standardized effect has variance 1."""

    is_marginalized = True

    def meaning(self, part: str) -> str:
        return super().meaning(part) + ", averaged over the random effects" * (part == "main")

    def _correction(self, rows: Rows, coef: Coefficients) -> Inexact[Array, " rows"]:
        return -self.unit * self.prior_covariances(rows, coef, "main")[0, 0] / 2

    def without_effects(self, rows: Rows, coef: Coefficients) -> Predictors:
        eta = super().without_effects(rows, coef)
        return {**eta, "main": eta["main"] + self._correction(rows, coef)}

    def _sums_groups_once(self, rows: Rows) -> bool:
        return False  # the variances move the predictors too

    def _by_parameters(self, rows: Rows, coef: Coefficients, found: Gradient) -> list[Array]:
        pieces = super()._by_parameters(rows, coef, found)
        parameters = self.parameters(coef[rows.spans(self)[PART]])
        for k, (block, own) in enumerate(zip(self.blocks, parameters, strict=True)):
            slopes = np.equal(block.parts, "main")[:, None] * np.asarray(rows.context.slopes[k])
            by_root = -(slopes * found.by_eta[0]) @ slopes.T @ block.root(own) / self.unit
            pieces[k] = pieces[k] + block.covariance.by_parameters(own, by_root)
        return pieces

    def before_drawing(
        self, rows: Rows, coef: Coefficients, key: PRNGKeyArray, given: PyTree
    ) -> tuple[PRNGKeyArray, PyTree]:
        key, (main, *others) = super().before_drawing(rows, coef, key, given)
        return key, [main + self._correction(rows, coef), *others]


class MarginalizedSparseLatent(MarginalizedLatent, SparseLatent):
    pass


def _has_log_link(specification: Specification, link: object) -> bool:
    """Whether the main predictor is the log of a mean."""
    family = specification.family
    if link is not None and link != family.link_of("main"):
        return link == "log"
    is_mean = type(family).main_for is Family.main_for or specification.form == "marginal"
    return family.has_log_mean and is_mean


def _is_stationary(structure: Covariance, factor: tuple[str, ...]) -> bool:
    """Whether the standardized effects of all levels have variance 1."""
    if type(structure).level_variance is not Covariance.level_variance:
        return False
    return not structure.relates_levels or bool(structure.measured(factor))


@dataclass(frozen=True)
class MarginalizedEffects(Feature):
    name = "marginalized"
    label = "with marginalized=True"
    supports = INFERENCE | operations("""
        WEIGHTS GIVEN_START SEVERAL_STARTS AVERAGE_EFFECTS DEVIANCE_RESIDUALS FORECAST PROFILE
        PARAMETRIC_BOOTSTRAP LIKELIHOOD_COMPARISON ROBUST_RATIO_TEST LINK
        MANY_RESPONSES CHECK INFLUENCE CROSS_VALIDATION SCORE_TEST
    """)
    combines_with = ("mixed", "smooths", "lags")

    @classmethod
    def read(cls, specification: Specification, arguments: ModelArguments) -> Specification:
        check_flag("marginalized", arguments.marginalized)
        if not arguments.marginalized:
            return specification
        effects = specification.features.find(RandomEffects) or RandomEffects()
        if "main" not in [own.part for own in (*effects.terms, effects.state) if own]:
            raise ModelError(
                "marginalized=True needs a random effect such as (1 | g) in the main part. For "
                "coefficients of the mean over the extra zeros, pass form='marginal'."
            )
        if not _has_log_link(specification, arguments.link):
            raise ModelError(
                "marginalized=True needs a main part that is the log of a mean. Under an identity "
                "link the coefficients already describe the population. Under any other, use "
                "effects() or means(), which average over the random effects, or a GEE."
            )
        for term in effects.terms:
            own = term.covariance
            if term.part == "main" and own and not _is_stationary(own, term.factor):
                raise ModelError(
                    f"marginalized=True needs effects whose variance is the same in every level, "
                    f"and that of {':'.join(term.factor)!r} may differ. Leave it out."
                )
        return cls().added_to(specification)

    @classmethod
    def write(cls, specification: Specification) -> Stored:
        return {"marginalized": specification.features.find(cls) is not None}

    @classmethod
    def restore(cls, specification: Specification, stored: Stored) -> Specification:
        if not stored.get("marginalized"):
            return specification
        if specification.features.find(RandomEffects) is None:
            raise ValueError("it is marginalized and has no random effects")
        return cls().added_to(specification)

    def wrap(self, law: Family) -> Family:
        assert isinstance(law, Latent)
        return MarginalizedLatent(**vars(law))

    def shaped(self, model: Family, recipe: Recipe, context: Context) -> Family:
        return MarginalizedSparseLatent(**vars(model)) if isinstance(model, SparseLatent) else model

    def title(self, specification: Specification, usual: list[str]) -> list[str]:
        return [*usual, "marginalized over the effects"]
