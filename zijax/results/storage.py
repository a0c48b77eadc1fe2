"""The saved form of a fit. The keys below are the file format: renaming one is a new version."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from zijax import plugins
from zijax.compilation.host import host
from zijax.formula.indicators import without
from zijax.inference.fitted import COVARIANCES, Fitted, Selected, Starts
from zijax.results import archive
from zijax.results.stored_problem import read_problem, write_problem
from zijax.solvers.derivatives import log_likelihood
from zijax.solvers.maximum import Influence, Maximum, Smoothing
from zijax.solvers.status import Status, labels_of

KIND = "zijax fit"
POSTERIOR_KIND = "zijax posterior"
VERSION = 5
"""Version 2 added "local", "grid", "smoothing" and banded designs. Version 3 added "tied", "rule",
"wide", "streamed", stacked designs and the splines in "learned". Version 4 added "structure",
"diagonal", "margins", "slopes", "variables", "context", "history" and "selected". Version 5 added
"weights_name", a factor's "declared" and "dates", and what ns(), cut() and their like learn. The
absence of any means none, except that a factor is then declared."""


def _write_smoothing(smoothing: Smoothing | None) -> Any:
    if smoothing is None:
        return None
    df, parameters, tried, influence = smoothing
    return {"df": float(df), "parameters": parameters, "tried": tried, "influence": influence}


def _read_smoothing(stored: Any) -> Smoothing | None:
    if stored is None:
        return None
    df: Any = np.float64(stored["df"])
    return Smoothing(df, stored["parameters"], stored["tried"], Influence(*stored["influence"]))


def save(fitted: Fitted, path: str | os.PathLike) -> None:
    content, maximum, starts = write_problem(fitted.problem), fitted.maximum, fitted.starts
    for part, limit in zip(content["parts"].values(), maximum.limits, strict=True):
        part["limit"] = Status(int(limit)).label
    content |= {
        "estimate": {
            "coef": maximum.coef,
            "loglik": maximum.loglik,
            "inverse_information": maximum.covariance,
            "flat": maximum.flat,
            "status": fitted.status.label,
            "steps": int(maximum.steps),
            "cov": fitted.cov,
            "covariance": fitted.covariance,
            "method": fitted.method,
            "selected": fitted.selected,
            "smoothing": _write_smoothing(maximum.smoothing),
            "path": None if maximum.path is None else maximum.path[: maximum.steps + 1],
            "starts": starts
            and {
                "loglik": starts.loglik,
                "status": labels_of(starts.status),
                "steps": starts.steps,
            },
        },
    }
    archive.write(path, KIND, VERSION, content)


def _check(fitted: Fitted, own_family: bool) -> None:
    problem, coef = fitted.problem, fitted.maximum.coef
    widths = sum(span.stop - span.start for span in problem.rows.spans(problem.model).values())
    columns = {part: len(scaling.transform) for part, scaling in problem.scalings.items()}
    layouts, is_smoothed = problem.recipe.layouts, any(own.is_smoothed for own in problem.features)
    gridded = {part for part, scaling in problem.scalings.items() if scaling.grid is not None}
    smooth = {part for own in problem.features if own.is_smoothed for part in own.parts}
    matrices = fitted.covariance, fitted.maximum.covariance, fitted.maximum.flat
    if (
        fitted.cov not in COVARIANCES
        or (widths,) != coef.shape
        or not problem.nobs > 0
        or any(np.shape(m) != (widths, widths) for m in matrices if fitted.cov != "none")
        or any(v.shape != (len(fitted.index),) for v in (fitted.coef, fitted.se))
        or any(
            without(layouts[p], problem.scalings[p].wide).width != columns[p]
            for p in columns
            if p not in smooth
        )
        or gridded != smooth
        or is_smoothed != (fitted.maximum.smoothing is not None)
    ):
        raise ValueError("its parts do not agree")
    if (
        own_family
        and np.isfinite(fitted.maximum.loglik)
        and fitted.converged
        and not problem.streamed
    ):
        with host():
            rows = problem.host_rows.prepared_for(problem.model)
            loglik = float(log_likelihood(problem.model, rows, coef))
        if not np.isclose(loglik, fitted.maximum.loglik, rtol=1e-8, atol=1e-4):
            raise archive.WrongFamily(
                f"This family is not the one fitted: it gives a log-likelihood of {loglik:.4f}, "
                f"and the file says {fitted.maximum.loglik:.4f}."
            )


def load(path: str | os.PathLike, family: Any, functions: Mapping[str, Callable]) -> Fitted:
    def build(content: Any, version: int) -> Fitted:
        stored = content["estimate"]
        limits = [Status[part["limit"].upper()] for part in content["parts"].values()]
        maximum: Any = {
            "coef": stored["coef"],
            "loglik": np.float64(float(stored["loglik"])),
            "covariance": stored["inverse_information"],
            "flat": stored["flat"],
            "status": np.int32(Status[stored["status"].upper()]),
            "steps": np.int32(int(stored["steps"])),
            "limits": np.array(limits, np.int32),
            "path": stored["path"],
            "smoothing": _read_smoothing(stored.get("smoothing")),
        }
        if starts := stored["starts"]:
            codes = np.array([Status[label.upper()] for label in starts["status"]])
            starts = Starts(starts["loglik"], codes, starts["steps"])
        problem = read_problem(content, family, functions)
        selected = stored.get("selected") and Selected(*stored["selected"])
        fitted = Fitted(
            problem,
            Maximum(**maximum, products=stored["coef"].size - problem.parameter_count),
            stored["cov"],
            stored["covariance"],
            stored["method"],
            starts,
            selected,
        )
        for kind in plugins.feature_kinds():
            fitted = kind.restore_fit(fitted)
        _check(fitted, own_family=family is not None)
        return fitted

    return archive.read(path, KIND, VERSION, build)
