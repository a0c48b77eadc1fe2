"""`AR1`, the option of a latent state."""

from dataclasses import dataclass

from zijax.problem.options import Dependence


@dataclass(frozen=True)
class AR1(Dependence):
    """A stationary normal state is added to a part. States k times apart have correlation ρ^k."""

    part: str = "main"
