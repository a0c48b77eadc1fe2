"""What a user can say about a pair of counts."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from zijax.errors import ModelError, check_choice, check_integer
from zijax.families import Family
from zijax.features.pairs.diagonal import LAWS
from zijax.formula.parser import right_side


@dataclass(frozen=True)
class Margin:
    """One count of a `Copula`. The arguments are those of `zijax.fit`."""

    family: str | Family = "poisson"
    _: KW_ONLY
    inflate: str | Mapping[Any, str] | None = None
    hurdle: str | Mapping[Any, str] | None = None
    truncate: float | Iterable[float] | None = None
    dispersion: str | None = None
    zero_link: str = "logit"
    form: str = "mixture"


@dataclass(frozen=True)
class Copula:
    """A family for cbind(a, b): two count laws, joined by a Gaussian copula.

    Each is a family or a `Margin`, and its parts end in `_1` or `_2`. The part `correlation` is the
    atanh of the correlation of the latent normals. Without `second`, both are alike.
    """

    first: str | Family | Margin = "poisson"
    second: str | Family | Margin | None = None


def margins_of(copula: Copula) -> list[Margin]:
    given = (copula.first, copula.first if copula.second is None else copula.second)
    return [one if isinstance(one, Margin) else Margin(one) for one in given]


@dataclass(frozen=True)
class Diagonal:
    """For a pair's `inflate=`: extra pairs of equal counts, whose probability is the part
    `diagonal`.

    Args:
        law: of the common count. "poisson" and "geometric" have the part `diagonal_mean`, its log
            mean. "discrete" is any law on 0 to `top`; `diagonal_k` is the log-odds of k against 0.
    """

    formula: str = "~ 1"
    law: str = "poisson"
    top: int | None = None

    def __post_init__(self) -> None:
        right_side(self.formula, "Diagonal's formula")
        check_choice("law", self.law, LAWS)
        if (self.law == "discrete") != (self.top is not None):
            raise ModelError("law='discrete' and top=, its greatest count, go together.")
        if self.top is not None and check_integer("top", self.top, 0) > 20:
            raise ModelError("top can be at most 20. For larger counts use law='poisson'.")
