"""`fit` and `load`."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from zijax.errors import ModelError, check_choice, check_integer, warn
from zijax.families import Family
from zijax.formula.problem import bind
from zijax.formula.specification import specify
from zijax.inference.fitted import COVARIANCES, solve
from zijax.results import storage
from zijax.results.fit import Fit
from zijax.results.notes import fit_notes
from zijax.solvers.newton import MAX_STEPS


def fit(
    formula: str,
    data: Any,
    *,
    family: str | Family = "poisson",
    inflate: str | Mapping[Any, str] | None = None,
    hurdle: str | Mapping[Any, str] | None = None,
    truncate: float | Iterable[float] | None = None,
    dispersion: str | None = None,
    zero_link: str = "logit",
    weights: Any = None,
    method: str = "newton",
    cov: str | None = None,
    cluster: Any = None,
    functions: Mapping[str, Callable] | None = None,
    start: Any = None,
    max_steps: int = MAX_STEPS,
) -> Fit:
    """Fit a regression by maximum likelihood.

    Args:
        formula: such as "y ~ x + offset(log(t))". "y ~ x | z" is short for inflate="~ z".
        data: a pandas or Polars frame, an Arrow table, or a dict of arrays.
        family: "poisson", "negbin" (variance μ + μ²/θ), "geometric", or a family object. The
            main part is log μ.
        inflate: a formula for the probability of an extra zero, such as "~ z", or a formula
            for each inflated value, such as {0: "~ z", 6: "~ 1"}.
        hurdle: like `inflate`, but the family loses those values. The part still models the
            probability *of* the value, so its signs are opposite to pscl's.
        truncate: a value, or several, that cannot be observed.
        dispersion: a formula for log θ; "~ 1" by default.
        zero_link: "logit", "probit", "cloglog", "loglog", "cauchit" or "log". Several inflated
            values are baseline-category logits against the family.
        weights: a column name or an array of frequencies; weight 3 equals three copies.
        method: "newton".
        cov: "observed", "robust" (HC0) or "cluster" (HC0 × G/(G−1)). The default is "observed",
            or "cluster" if `cluster` is given.
        cluster: a column name or an array of labels.
        functions: your own functions for the formulas to call, by name.
        start: starting coefficients for every part, as {part: values} or another fit's `coef`.
        max_steps: the solver gives up after this many steps.

    Returns:
        The fit. If it is at a boundary, is separated or failed, there is also a `FitWarning`.

    Raises:
        ValueError: for bad data, formulas or arguments.
    """
    check_choice("method", method, ("newton",))
    cov = ("observed" if cluster is None else "cluster") if cov is None else cov
    check_choice("cov", cov, COVARIANCES)
    if (cov == "cluster") != (cluster is not None):
        raise ModelError(f"cov={cov!r} {'needs' if cluster is None else 'does not use'} cluster=.")
    max_steps = check_integer("max_steps", max_steps)
    specification = specify(formula, family, inflate, hurdle, truncate, dispersion, zero_link)
    fitted = solve(bind(specification, data, weights, cluster, functions), cov, start, max_steps)
    for note in fit_notes(fitted):
        warn(note)
    return Fit(fitted)


def load(
    path: str | os.PathLike,
    *,
    family: Family | None = None,
    functions: Mapping[str, Callable] | None = None,
) -> Fit:
    """Open a file written by `Fit.save`. Loading runs no code from the file.

    Args:
        family: needed if the fit used a family of your own.
        functions: needed to predict new data if the formulas call functions of your own.

    Raises:
        FileFormatError: if the file is damaged, or comes from a newer release.
    """
    return Fit(storage.load(path, family, functions or {}))
