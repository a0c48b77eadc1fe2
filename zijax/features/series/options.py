"""`INGARCH` and `MarkovSwitching`, and the checks of their options."""

from dataclasses import dataclass

from zijax.errors import check_integer
from zijax.formula.parser import right_side
from zijax.problem.options import Dependence


@dataclass(frozen=True)
class INGARCH(Dependence):
    """The family's mean is λ(t) = exp(main) + Σ α_i y(t - i) + Σ β_j λ(t - j).

    The parts `past_count_i` and `past_mean_j` are log α_i and log β_j.

    Args:
        counts: the number of past responses.
        means: the number of past means; 0 gives an INARCH model.
    """

    counts: int = 1
    means: int = 1

    def __post_init__(self) -> None:
        vars(self).update(
            counts=check_integer("counts", self.counts), means=check_integer("means", self.means, 0)
        )


@dataclass(frozen=True)
class MarkovSwitching(Dependence):
    """Whether a row is one of the inflated follows a hidden Markov chain.

    Its log-odds are the inflation part, plus the part `persistence` if the row before was inflated.
    """

    persistence: str = "~ 1"

    def __post_init__(self) -> None:
        right_side(self.persistence, "persistence")
