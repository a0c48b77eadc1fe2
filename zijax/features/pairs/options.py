"""What a user can say about a pair of counts."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass

from zijax.errors import ModelError, check_choice, check_integer
from zijax.families import Family
from zijax.features.pairs.copula import GaussianCopula
from zijax.features.pairs.diagonal import LAWS
from zijax.formula.parser import right_side
from zijax.problem.arguments import ModelArguments
from zijax.problem.options import FamilyOption, PartOption
from zijax.problem.specification import Specification
from zijax.problem.specifying import specify_law


@dataclass(frozen=True)
class Margin:
    """One count of a `Copula`. The arguments are those of `zijax.fit`."""

    family: str | Family = "poisson"
    _: KW_ONLY
    inflate: str | Mapping[float, str] | None = None
    hurdle: str | Mapping[float, str] | None = None
    truncate: float | Iterable[float] | None = None
    dispersion: str | None = None
    zero_link: str = "logit"
    form: str = "mixture"


@dataclass(frozen=True)
class Copula(FamilyOption):
    """A family for cbind(a, b): two count laws, joined by a Gaussian copula.

    Each is a family or a `Margin`, and its parts end in `_1` or `_2`. The part `correlation` is the
    atanh of the correlation of the latent normals. Without `second`, both are alike.
    """

    first: str | Family | Margin = "poisson"
    second: str | Family | Margin | None = None

    def _family(self) -> Family:
        return copula_of(margin_specifications(self))


def margins_of(copula: Copula) -> list[Margin]:
    given = (copula.first, copula.first if copula.second is None else copula.second)
    return [one if isinstance(one, Margin) else Margin(one) for one in given]


def margin_specifications(copula: Copula) -> tuple[Specification, ...]:
    found = tuple(specify_law(ModelArguments("y ~ 1", **vars(one))) for one in margins_of(copula))
    for one, margin in zip(found, margins_of(copula), strict=True):
        if one.response_count > 1 or one.family.has_trials or not one.family.support.discrete:
            raise ModelError(
                f"A Copula joins two counts without trials, which the {one.family.label} family "
                "does not give."
            )
        parts = ModelArguments("y ~ 1", **vars(margin)).probability_parts
        if any(isinstance(part, PartOption) for part in parts.values()):
            raise ModelError("A Margin takes formulas, and neither Local nor Tied.")
    return found


def copula_of(margins: tuple[Specification, ...]) -> Family:
    return GaussianCopula((margins[0].law, margins[1].law))


@dataclass(frozen=True)
class Diagonal(PartOption):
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

    def _formula(self) -> str:
        return right_side(self.formula, "inflate")
