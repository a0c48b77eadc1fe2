"""`check_family`: test a family against its own density, and report what is wrong."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from zijax.compilation.host import host
from zijax.errors import ModelError, check_choice, check_integer
from zijax.families import Family
from zijax.models.wrapper import Wrapper

_MAIN = np.array([0, -2, -1, -0.3, 0.6, 1.4, 2.2, 3])
_OTHERS = np.array([0.8, 0.2, 1.3, -0.4, 0.4, 1.6, 0.1])
_TRIALS = 12


class Finding(NamedTuple):
    test: str
    outcome: str
    """One of "passed", "failed" and "skipped"."""
    detail: str


@dataclass(frozen=True, repr=False)
class FamilyReport:
    """What `check_family` found. Print it to read it. It is true if no test failed."""

    family: str
    findings: tuple[Finding, ...]
    """Each has a `test`, an `outcome` ("passed", "failed" or "skipped") and a `detail`."""

    @property
    def faults(self) -> dict[str, str]:
        """What is wrong, for each test that failed."""
        return {test: detail for test, outcome, detail in self.findings if outcome == "failed"}

    @property
    def ok(self) -> bool:
        """Whether no test failed."""
        return not self.faults

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        count = len(self.faults)
        verdict = f"{count} test{'s' * (count > 1)} failed" if count else "no test failed"
        lines = (
            f"  {test:<12} {outcome.upper() if outcome == 'failed' else outcome:<8} {detail}"
            for test, outcome, detail in self.findings
        )
        return "\n".join([f"{self.family}: {verdict}", *map(str.rstrip, lines)])


def _points(
    family: Family, predictors: Mapping[str, ArrayLike] | None, trials: ArrayLike | None
) -> dict[str, np.ndarray]:
    if not isinstance(given := {} if predictors is None else predictors, Mapping):
        raise ModelError("predictors must map parts to values, such as {'main': [0, 1, 2]}.")
    for part in given:
        check_choice("part", part, family.parts)
    if trials is not None and not family.has_trials:
        raise ModelError("trials= applies to a family that has trials.")
    known = {
        **given,
        **({"trials": _TRIALS if trials is None else trials} if family.has_trials else {}),
    }
    arrays = {name: np.array(values, float, ndmin=1) for name, values in known.items()}
    sizes = {own.shape for own in arrays.values()} - {(1,)}
    if len(sizes) > 1 or any(
        own.ndim != 1 or not own.size or not np.isfinite(own).all() for own in arrays.values()
    ):
        raise ModelError("predictors and trials must be finite numbers, or vectors of one length.")
    if "trials" in arrays and np.any((arrays["trials"] < 1) | (arrays["trials"] % 1 != 0)):
        raise ModelError("trials must be whole numbers from 1.")
    size = max(sizes, default=_MAIN.shape)
    # Every fit starts at zeros. Many a mistake vanishes there, so the other points differ.
    spread = [_MAIN, *(np.r_[0, np.roll(_OTHERS, 2 * k)] for k in range(len(family.parts) - 1))]
    points = dict(zip(family.parts, spread, strict=True)) | arrays
    return {name: np.resize(values, size) for name, values in points.items()}


def _findings(family: Family, eta: Mapping[str, np.ndarray], seed: int) -> Iterator[Finding]:
    from zijax.core.family_tests import FamilyTests, Fault, Inconclusive

    tests = FamilyTests(family, eta, seed)
    steps: dict[str, Callable[[], str]] = {
        "density": tests.density,
        "total mass": tests.total_mass,
        "derivatives": tests.derivatives,
        "log mean": tests.log_mean,
        "moments": tests.moments,
        "tails": tests.tails,
        "sampler": tests.sampler,
    }
    broken = None
    for name, test in steps.items():
        if broken == "density" or (broken and name != "derivatives"):
            yield Finding(name, "skipped", f"Mend the {broken} first.")
            continue
        try:
            with host():
                finding = Finding(name, "passed", test())
        except Inconclusive as reason:
            finding = Finding(name, "skipped", str(reason))
        except (Fault, ModelError) as fault:
            finding = Finding(name, "failed", str(fault))
            broken = name if name in ("density", "total mass") else broken
        yield finding


def check_family(
    family: Family,
    predictors: Mapping[str, ArrayLike] | None = None,
    *,
    trials: ArrayLike | None = None,
    seed: int = 0,
) -> FamilyReport:
    """Test a family's total mass, derivatives, moments, tails and sampler, in float64.

    A fault in the family does not raise an error. The report says what it is, at which predictors,
    and in which method.

    Args:
        predictors: by part, the values to test at: a number, or vectors of one length. By default
            there are eight points, with `main` from -2 to 3 and other parts from -0.4 to 1.6.
        trials: for a family that has them; 12 by default.
        seed: of the sampler's test, which a correct sampler fails less than once in 100,000 runs.
    """
    if isinstance(family, type) or not isinstance(family, Family):
        raise ModelError(f"check_family takes a family object, such as Poisson(), not {family!r}.")
    if isinstance(family, Wrapper) and not family._runs_users_code:
        raise ModelError("Give check_family the plain family, without the wrappers around it.")
    family._require_one_response("check_family")
    eta, seed = _points(family, predictors, trials), check_integer("seed", seed, 0)
    with host():  # so that the family's code is identified once
        return FamilyReport(type(family).__name__, (*_findings(family, eta, seed),))
