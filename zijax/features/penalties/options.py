"""What a user can say about a penalty and its tuning."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real

import numpy as np

from zijax.errors import ModelError, check_choice, check_flag, check_integer
from zijax.problem.options import PenaltyOption

_GAMMAS = {"scad": (3.7, 2), "mcp": (3.0, 1)}
"""The default, and what it must exceed."""
_KINDS = ("lasso", "elastic_net", "adaptive_lasso", "scad", "mcp", "ridge")


def _is_positive(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < np.inf


@dataclass(frozen=True)
class Penalty(PenaltyOption):
    """On standardized coefficients; it is subtracted from the mean log-likelihood.

    Args:
        kind: "lasso", "elastic_net", "adaptive_lasso", "scad", "mcp" or "ridge".
        strength: fixes λ, which for the lasso and the elastic net is glmnet's. By default it is
            tuned; a ridge needs it.
        scale: multiplies a tuned λ, to weigh this part against the others.
        mix: the elastic net's share of lasso; 0.5 by default.
        gamma: the concavity of SCAD (3.7) or MCP (3).
        exempt: terms that carry no penalty. An intercept never does.
        groups: whether the columns of a term, such as a factor, are kept or dropped together.
    """

    kind: str = "lasso"
    strength: float | None = None
    _: KW_ONLY
    scale: float = 1.0
    mix: float | None = None
    gamma: float | None = None
    exempt: str | Iterable[str] = ()
    groups: bool = True

    def __post_init__(self) -> None:
        check_choice("penalty", self.kind, _KINDS)
        check_flag("groups", self.groups)
        if not (
            _is_positive(self.scale) and (self.strength is None or _is_positive(self.strength))
        ):
            raise ModelError("A penalty's strength and scale must be positive numbers.")
        if self.strength is None and self.kind == "ridge":
            raise ModelError(
                "A ridge drops nothing, so there is no path to tune. Give its strength."
            )
        if self.strength is not None and self.scale != 1:
            raise ModelError("scale= applies to a tuned strength. Give the strength alone.")
        if self.mix is not None and not (
            self.kind == "elastic_net" and _is_positive(self.mix) and self.mix <= 1
        ):
            raise ModelError("mix= is for the elastic net, above 0 and at most 1.")
        least = _GAMMAS.get(self.kind, (0, np.inf))[1]
        if self.gamma is not None and not (_is_positive(self.gamma) and self.gamma > least):
            raise ModelError("gamma= is for SCAD, above 2, and for MCP, above 1.")
        vars(self)["exempt"] = (self.exempt,) if isinstance(self.exempt, str) else (*self.exempt,)


def share_and_bend(penalty: Penalty) -> tuple[float, float, float]:
    """Its share of lasso, and the lengths at which a slope of 1 starts to fall and reaches zero."""
    mix = {"ridge": 0.0, "elastic_net": penalty.mix or 0.5}.get(penalty.kind, 1.0)
    gamma = penalty.gamma or _GAMMAS.get(penalty.kind, (np.inf,))[0]
    return mix, float(penalty.kind == "scad"), gamma


def penalties_by_part(given: object, parts: tuple[str, ...]) -> dict[str, Penalty]:
    by_part = given if isinstance(given, Mapping) else dict.fromkeys(parts, given)
    penalties = {}
    for part, own in by_part.items():
        check_choice("The penalty's part", part, parts)
        if not isinstance(own, str | Penalty):
            raise ModelError(
                f"penalty must be a name, a Penalty, or a dict of those by part, not {own!r}."
            )
        penalties[part] = own
    return {part: Penalty(own) if isinstance(own, str) else own for part, own in penalties.items()}


@dataclass(frozen=True)
class Tuning(PenaltyOption):
    """How a penalty's strength is chosen.

    Args:
        criterion: "bic"; "ebic", which adds log C(candidates, chosen) twice; or "cv", the held-out
            log-likelihood.
        points: of the path, which is even in log λ.
        depth: the last λ over the first; 0.001, or 0.02 with fewer than five rows a column.
        folds: for "cv"; 10 by default.
        seed: of those folds.
    """

    criterion: str = "bic"
    _: KW_ONLY
    points: int = 60
    depth: float | None = None
    folds: int | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        check_choice("tune", self.criterion, ("bic", "ebic", "cv"))
        check_integer("points", self.points, 2)
        if self.depth is not None and not (_is_positive(self.depth) and self.depth < 1):
            raise ModelError(f"depth must lie between 0 and 1, not {self.depth!r}.")
        if self.criterion != "cv" and (self.folds, self.seed) != (None, None):
            raise ModelError("folds= and seed= apply to criterion='cv'.")


def fold_count(tuning: Tuning) -> int:
    return check_integer("folds", 10 if tuning.folds is None else tuning.folds, minimum=2)
