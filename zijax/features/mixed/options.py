"""`AR1` and `AR`, the options of a latent state."""

from dataclasses import dataclass

from zijax.errors import ModelError, check_integer
from zijax.problem.options import Dependence

_HIGHEST_ORDER = 100


@dataclass(frozen=True)
class AR1(Dependence):
    """A stationary normal state is added to a part. States k times apart have correlation ρ^k."""

    part: str = "main"


@dataclass(frozen=True)
class AR(Dependence):
    """A stationary normal state is added to a part, and regressed on the `order` states before it.

    Its coefficients are the log of the state's own standard deviation (not the innovations'), and
    the atanh of each partial autocorrelation. `AR(1)` is `AR1()`.
    """

    order: int
    part: str = "main"

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", check_integer("AR's order", self.order))
        if self.order > _HIGHEST_ORDER:
            raise ModelError(f"AR's order can be at most {_HIGHEST_ORDER}, not {self.order}.")
