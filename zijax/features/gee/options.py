"""`GEE`, and the checks of its options."""

from dataclasses import dataclass
from numbers import Real

from zijax.errors import ModelError, check_choice
from zijax.problem.options import Dependence


@dataclass(frozen=True)
class GEE(Dependence):
    """Marginal means by generalized estimating equations, with sandwich errors over `group`.

    Args:
        working: the correlation within a group: "independence", "exchangeable", or "ar1", which
            needs `time`.
        correlation: fixes it, for every part. In a `Scenario` it is that of the Gaussian copula
            from which the responses are drawn.
    """

    working: str = "exchangeable"
    correlation: float | None = None

    def __post_init__(self) -> None:
        check_choice("working", self.working, ("independence", "exchangeable", "ar1"))
        if (given := self.correlation) is None:
            return
        if self.working == "independence" or not isinstance(given, Real) or not abs(given) < 1:
            raise ModelError(
                "correlation must lie between -1 and 1, and needs a working structure."
            )
        vars(self)["correlation"] = float(given)
