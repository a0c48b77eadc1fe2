"""Analyses that choose among other analyses, replicate by replicate."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from zijax.compilation.users_faults import call_users, place_of
from zijax.errors import ModelError, check_choice, check_level
from zijax.results.archive import Stored
from zijax.solvers.status import Status
from zijax.studies.record import Cell, Results, criteria_of
from zijax.studies.reported import FIELDS


class _Values(dict):
    def __missing__(self, name: object) -> float:
        raise ModelError(f"A procedure asked for {name!r}, but there are only {list(self)}.")


class Findings(NamedTuple):
    """Of one replicate. The numbers of a fit that failed are NaN."""

    p_value: Mapping[str, float]
    """By test."""
    aic: Mapping[str, float]
    bic: Mapping[str, float]
    status: Mapping[str, str]
    estimate: Mapping[tuple[str, str], float]
    """By analysis and estimand."""
    std_error: Mapping[tuple[str, str], float]


@dataclass(frozen=True)
class _Pretest:
    test: str
    if_rejected: str
    otherwise: str
    level: float

    def __call__(self, found: Findings) -> str | None:
        if np.isnan(p_value := found.p_value[self.test]):
            return None
        return self.if_rejected if p_value <= (1 - self.level) * (1 + 1e-12) else self.otherwise


@dataclass(frozen=True)
class _Best:
    criterion: str

    def __call__(self, found: Findings) -> str | None:
        values = {k: v for k, v in getattr(found, self.criterion).items() if not np.isnan(v)}
        # Equivalent models differ by rounding alone; the first of them is chosen.
        return next((k for k, v in values.items() if v <= min(values.values()) + 1e-6), None)


@dataclass(frozen=True)
class Procedure:
    """For `study(analyses=...)`: it reports the estimands of an analysis that the data choose.

    Args:
        choose: a Python function of one replicate's findings `f`. It returns one of the names in
            `among`, or None if the procedure fails. It can read `f.p_value[test]`, and for those
            analyses `f.aic[name]`, `f.bic[name]`, `f.status[name]`, `f.estimate[name, estimand]`
            and `f.std_error[name, estimand]`.
        among: the names of analyses, estimators or procedures that come earlier in the study.
        tests: the names of the tests that it reads.
    """

    choose: Callable[[Findings], str | None]
    among: Iterable[str]
    tests: Iterable[str] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        for argument in ("among", "tests"):
            given = getattr(self, argument)
            names = (
                (*given,)
                if isinstance(given, Iterable) and not isinstance(given, str)
                else (given,)
            )
            if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
                raise ModelError(f"A procedure's {argument}= must be a list of different names.")
            object.__setattr__(self, argument, names)
        if not (callable(self.choose) and self.among):
            raise ModelError(
                "A procedure needs a function, and the analyses that it chooses among."
            )

    @classmethod
    def pretest(
        cls, test: str, *, if_rejected: str, otherwise: str, level: float = 0.95
    ) -> "Procedure":
        """One analysis if the named test has p ≤ 1 - level, and else the other."""
        if check_level(level) < 0.5:
            raise ModelError(f"level is one less the significance level, so pass {1 - level:.3g}.")
        choose = _Pretest(test, if_rejected, otherwise, level)
        return cls(choose, [if_rejected, otherwise], tests=[test])

    @classmethod
    def best(cls, among: Iterable[str], criterion: str = "aic") -> "Procedure":
        """The analysis with the least "aic" or "bic", among those that did not fail."""
        check_choice("criterion", criterion, ("aic", "bic"))
        return cls(_Best(criterion), among)

    @property
    def _compares_likelihoods(self) -> bool:
        return isinstance(self.choose, _Best)

    def _describe(self) -> Stored:
        rule = vars(self.choose) if isinstance(self.choose, _Best | _Pretest) else None
        return {"among": [*self.among], "tests": [*self.tests], "rule": rule}


def follow(
    name: str, procedure: Procedure, design: Stored, cell: Cell, indices: Int[np.ndarray, " some"]
) -> Results:
    """Its results in replicates whose other results are there."""
    among, estimands = [*procedure.among], [own["name"] for own in design["estimands"]]
    status = np.array([cell.results[f"status/{own}"][indices] for own in among])
    reports = np.array([cell.results[f"estimands/{own}"][indices] for own in among])
    reports[status > Status.UNIDENTIFIED, :, :-1] = np.nan
    p_values = {test: cell.results[f"test/{test}"][indices, 1] for test in procedure.tests}
    criteria = criteria_of(design, cell, among, indices)
    what, chosen = f"The procedure {name!r}", np.full(len(indices), -1, np.int16)
    for j in range(len(indices)):
        numbers = [
            _Values(
                {
                    (a, e): reports[i, j, k, FIELDS.index(key)]
                    for i, a in enumerate(among)
                    for k, e in enumerate(estimands)
                }
            )
            for key in ("estimate", "std_error")
        ]
        found = Findings(
            _Values({test: values[j] for test, values in p_values.items()}),
            _Values({own: values[j] for own, values in criteria["aic"].items()}),
            _Values({own: values[j] for own, values in criteria["bic"].items()}),
            _Values({own: Status(status[i, j]).label for i, own in enumerate(among)}),
            *numbers,
        )
        if (choice := call_users(what, procedure.choose, found)) not in (None, *among):
            raise ModelError(
                f"{what} ({place_of(procedure.choose)}) chose {choice!r}, and not one of {among}."
            )
        chosen[j] = -1 if choice is None else among.index(choice)
    each = np.arange(len(indices))
    return {
        f"chosen/{name}": chosen,
        f"status/{name}": np.where(chosen < 0, Status.NOT_FINITE, status[chosen, each]).astype(
            np.int8
        ),
        f"estimands/{name}": np.where(chosen[:, None, None] < 0, np.nan, reports[chosen, each]),
    }
