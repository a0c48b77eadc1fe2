"""The same distribution, reached through other predictors."""

from abc import abstractmethod

from jaxtyping import PRNGKeyArray, PyTree

from zijax.compilation.host import on_host
from zijax.errors import ModelError
from zijax.families.base import Family, Guess
from zijax.families.kernels import Kernel
from zijax.models.inflation import Inflated
from zijax.models.main_links import Link
from zijax.models.wrapper import Wrapper
from zijax.numerics.arrays import Mask, Predictors, Values, ValuesLike
from zijax.numerics.library import xp


class Reparameterized(Wrapper):
    @abstractmethod
    def inner(self, eta: Predictors) -> Predictors:
        """The predictors of `family`."""

    @property
    def inflation_parts(self) -> tuple[str, ...]:
        return self.family.inflation_parts

    def log_density(self, prepared: PyTree, eta: Predictors) -> Values:
        return self.family.log_density(prepared, self.inner(eta))

    def log_joint(self, prepared: PyTree, eta: Predictors) -> tuple[Values, Values]:
        return self.family.log_joint(prepared, self.inner(eta))

    def moments(self, eta: Predictors) -> tuple[Values, Values]:
        return self.family.moments(self.inner(eta))

    def log_cdf_and_sf(self, y: ValuesLike, eta: Predictors) -> tuple[Values, Values]:
        return self.family.log_cdf_and_sf(y, self.inner(eta))

    def draw(self, key: PRNGKeyArray, eta: Predictors, wanted: Mask) -> Values:
        return self.family.draw(key, self.inner(eta), wanted)

    def inflation(self, eta: Predictors) -> dict[str, Values]:
        return self.family.inflation(self.inner(eta))

    def conditional_mean(self, eta: Predictors) -> Values:
        return self.family.conditional_mean(self.inner(eta))

    def unwrapped(self, eta: Predictors) -> tuple[Family, Predictors]:
        return self.family.unwrapped(self.inner(eta))

    def at_edge(self, eta: Predictors) -> dict[str, Mask]:
        # Most families have no edges, and then the host need compile nothing.
        if on_host() and not self.family.at_edge(
            dict.fromkeys([*self.family.parts, *eta], xp.zeros(()))
        ):
            return {}
        return self.family.at_edge(inner_predictors(self, eta))


@Kernel
def inner_predictors(model: Reparameterized, eta: Predictors) -> Predictors:
    return model.inner(eta)


class Marginal(Reparameterized):
    """Zero inflation in which `main` is the log of the overall mean (Long et al., 2014)."""

    family: Inflated

    def __init__(self, family: Family, link: str | Link = "logit"):
        if not family.has_log_mean:
            raise ModelError(
                f"The marginal form needs a family that is known by its log mean, and the "
                f"{family.label} family is not."
            )
        self.family = Inflated(family, 0, link)

    def inner(self, eta: Predictors) -> Predictors:
        log_mean = eta["main"] - self.family.log_shares(eta)[1]
        return {**eta, "main": self.family.family.main_for(log_mean, eta)}

    def meaning(self, part: str) -> str:
        return "log of the overall mean" if part == "main" else self.family.meaning(part)

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        guesses = self.family.guess(y, weights, known)
        rough = {part: xp.asarray(guess.target, y.dtype) for part, guess in guesses.items()}
        shift = inner_predictors(self, rough)["main"] - rough["main"]
        return guesses | {"main": Guess(rough["main"] - shift, guesses["main"].weights)}


class Rescaled(Reparameterized):
    """`main` measured in a unit of the response's own size, as the solver's tolerances assume."""

    unit: Values

    def inner(self, eta: Predictors) -> Predictors:
        return {**eta, "main": self.unit * eta["main"]}
