"""What a fit with s() or te() has beyond the others, and what its summary says of them."""

from typing import Any

import pandas as pd

from zijax.errors import if_available
from zijax.features.additive import curves as smooths
from zijax.inference.fitted import Fitted
from zijax.results.summary import Section, smooth_section

_CRITERIA = {"laplace": "the Laplace marginal likelihood", "gcv": "GCV", "ubre": "UBRE"}


class Additive:
    _fitted: Fitted

    @property
    @if_available
    def smoothing_parameters(self) -> pd.Series:
        """By (part, term). The log-likelihood is penalized by half of each times its roughness."""
        return smooths.smoothing_parameters(self._fitted)

    @property
    @if_available
    def log_marginal_likelihood(self) -> float:
        """Laplace's approximation, at the fit's smoothing parameters; higher is better.

        Any fit without a `Local` part has one. It is NaN unless the status is "converged".
        """
        return smooths.log_marginal_likelihood(self._fitted)

    def smooths(self) -> pd.DataFrame:
        """A row for each smooth: its `size` in coefficients, its effective degrees of freedom
        `edf`, and the test that it is zero everywhere, a `statistic` that is about χ²(`df`)."""
        self._fitted.require_converged("a test")
        return smooths.smooth_table(self._fitted)

    def smooth_curve(
        self,
        term: str | None = None,
        part: str | None = None,
        *,
        at: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """A smooth's share of its predictor, with pointwise intervals, by its covariates' values.

        Args:
            term: as `smooths()` lists it; needed if there are several.
            part: by default, the first that has this term.
            at: values of the covariate, or tuples for several; by default the whole range. For
                s(log(x)) they are values of log(x).
        """
        found = smooths.find_smooth(self._fitted.problem, term, part)
        return smooths.smooth_curve(self._fitted, found, at, level)


def smooth_sections(fitted: Fitted) -> dict[str, Section]:
    """By part."""
    if not fitted.problem.smooths:
        return {}
    sections = {}
    for part, table in smooths.smooth_table(fitted).groupby("part"):
        full = ", ".join(table["term"][table["edf"] > 0.95 * table["size"]])
        footer = full and f"Nearly all the freedom of {full} is used; see if a larger k changes it."
        sections[str(part)] = smooth_section(f"{part}: smooth terms", table, footer)
    return sections


def describe_smoothing(fitted: Fitted) -> str:
    smoother: Any = fitted.problem.solver().smoother
    if not any(smoother.chosen):
        return "Smoothing parameters: given"
    partly = "" if all(smoother.chosen) else "given, or "
    text = f"Smoothing parameters: {partly}chosen by {_CRITERIA[smoother.criterion]}"
    trusting = (
        ", which trusts the family's variance. If that is too small, so are the smooths' p values"
    )
    return text + trusting * (fitted.cov != "observed")


def smoothing_notes(fitted: Fitted) -> list[str]:
    problem, rule = fitted.problem, fitted.problem.specification.smoothing
    if not (problem.smooths and any(problem.solver().smoother.chosen)):  # type: ignore[union-attr]
        return []
    if not fitted.converged:
        escape = (
            "If the main predictor hardly varies, a tie's slope has no finite estimate. Try '~ 1' "
            "in its place, or a larger sp=."
        )
        return [escape] * bool(problem.ties)
    rough = (
        f"The fit has {fitted.maximum.df:.1f} effective parameters for {problem.nobs:g} "
        "observations. GCV and UBRE overfit small samples, which spoils the errors and tests: use "
        "smoothing='laplace'."
    )
    return [rough] * bool(
        rule and rule.criterion != "laplace" and fitted.maximum.df > problem.nobs / 3
    )
