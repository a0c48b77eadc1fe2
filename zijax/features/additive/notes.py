"""What the summary and the warnings of a fit say of its smooths."""

from zijax.features.additive.curves import smooth_table
from zijax.features.additive.smoother import AdditiveSmoother
from zijax.features.additive.terms import SmoothingRule, smooth_terms
from zijax.inference.fitted import Fitted
from zijax.results.summary import Section, cell_text, test_cells

_HEADINGS = ("", "Eff. df", "Test df", "Chi-sq.", "p value", "")
_CRITERIA = {"laplace": "the Laplace marginal likelihood", "gcv": "GCV", "ubre": "UBRE"}


def smooth_sections(fitted: Fitted, part: str) -> list[Section]:
    if not smooth_terms(fitted.problem.recipe, part):
        return []
    table = smooth_table(fitted)
    table = table[table["part"] == part]
    full = ", ".join(table["term"][table["edf"] > 0.95 * table["size"]])
    footer = full and f"Nearly all the freedom of {full} is used; see if a larger k changes it."
    columns = (table[name] for name in ("term", "edf", "df", "statistic", "p_value"))
    rows = [
        (term, *(cell_text(round(v, 2), 2) for v in (edf, df)), *test_cells(round(statistic, 2), p))
        for term, edf, df, statistic, p in zip(*columns, strict=True)
    ]
    return [Section(f"{part}: smooth terms", rows, footer, _HEADINGS)]


def _smoother_of(fitted: Fitted) -> AdditiveSmoother:
    smoother = fitted.problem.solver().smoother
    assert isinstance(smoother, AdditiveSmoother)
    return smoother


def describe_smoothing(fitted: Fitted) -> str:
    smoother = _smoother_of(fitted)
    if not any(smoother.chosen):
        return "Smoothing parameters: given"
    partly = "" if all(smoother.chosen) else "given, or "
    text = f"Smoothing parameters: {partly}chosen by {_CRITERIA[smoother.criterion]}"
    trusting = (
        ", which trusts the family's variance. If that is too small, so are the smooths' p values"
    )
    return text + trusting * (fitted.cov != "observed")


def smoothing_notes(fitted: Fitted, rule: SmoothingRule | None) -> list[str]:
    problem = fitted.problem
    if not any(_smoother_of(fitted).chosen):
        return []
    if not fitted.converged:
        escape = (
            "If the main predictor hardly varies, a tie's slope has no finite estimate. Try '~ 1' "
            "in its place, or a larger sp=."
        )
        return [escape] * bool(problem.restriction)
    rough = (
        f"The fit has {fitted.maximum.df:.1f} effective parameters for {problem.nobs:g} "
        "observations. GCV and UBRE overfit small samples, which spoils the errors and tests: use "
        "smoothing='laplace'."
    )
    return [rough] * bool(
        rule and rule.criterion != "laplace" and fitted.maximum.df > problem.nobs / 3
    )
