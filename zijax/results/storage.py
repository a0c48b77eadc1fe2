"""The saved form of a fit. The keys below are the file format: renaming one is a new version."""

import os
from collections.abc import Callable, Mapping
from typing import cast

import numpy as np

from zijax import plugins
from zijax.compilation.host import host
from zijax.errors import ModelError, check_flag
from zijax.formula.wide import transform_of
from zijax.inference.fitted import COVARIANCES, Fitted, Selected, Starts
from zijax.numerics.types import Array
from zijax.problem.operations import Operation
from zijax.problem.specification import AnyFamily
from zijax.results import archive
from zijax.results.archive import Stored
from zijax.results.stored_model import GIVEN_CODE, GIVEN_STRUCTURES
from zijax.results.stored_problem import read_problem, write_problem
from zijax.results.summary import render
from zijax.results.withholding import aggregates_of, without_data
from zijax.solvers.maximum import Influence, Maximum, Smoothing
from zijax.solvers.status import Status, labels_of

KIND = "zijax fit"
POSTERIOR_KIND = "zijax posterior"
NETWORK_KIND = "zijax network"
TREE_KIND = "zijax tree"
VERSION = 10
"""Version 2 added "local", "grid", "smoothing" and banded designs. Version 3 added "tied", "rule",
"wide", "streamed", stacked designs and the splines in "learned". Version 4 added "structure",
"diagonal", "margins", "slopes", "variables", "context", "history" and "selected". Version 5 added
"weights_name", a factor's "declared" and "dates", and what ns(), cut() and their like learn.
Version 6 added "withheld", "extras", "family_check" and the keys of the features that came with it.
Version 7 added "nonlinear", "constraints", "own_penalty", "equation", "code_checks" and an own
"link". Version 8 added the "identity" of streamed rows, and version 9 "absorbed". Version 10 added
sparse columns and a "transform" in blocks, and made "wide" describe any sparse term. The absence of
any means none, except that a factor is then declared.

Posteriors, networks and trees share these keys, so each needs a new version if it could hold
something that an older release would misread."""


def _write_smoothing(smoothing: Smoothing | None) -> Stored | None:
    if smoothing is None:
        return None
    influence = smoothing.influence
    return {
        "df": float(smoothing.df),
        "parameters": smoothing.parameters,
        "tried": smoothing.tried,
        "influence": influence and [influence.centre, influence.bread, influence.allowance],
    }


def _scalar(value: np.generic) -> Array:
    """NumPy's scalars behave as arrays without axes, though a type checker tells them apart."""
    return cast(Array, value)


def _read_smoothing(stored: Stored | None) -> Smoothing | None:
    if stored is None:
        return None
    centre, bread, allowance = stored["influence"]
    return Smoothing(
        df=_scalar(np.float64(float(stored["df"]))),
        parameters=stored["parameters"],
        tried=stored["tried"],
        influence=Influence(centre=centre, bread=bread, allowance=allowance),
    )


def _write_selected(selected: Selected | None) -> list[object] | None:
    if selected is None:
        return None
    return [selected.note, selected.table, selected.coef, selected.chosen]


def _read_selected(estimate: Stored) -> Selected | None:
    if not (stored := estimate.get("selected")):
        return None
    note, table, coef, chosen = stored + [None] * (4 - len(stored))  # only the note is required
    return Selected(note=note, table=table, coef=coef, chosen=chosen)


def write_fitted(fitted: Fitted) -> Stored:
    content, maximum, starts = write_problem(fitted.problem), fitted.maximum, fitted.starts
    for part, limit in zip(content["parts"].values(), maximum.limits, strict=True):
        part["limit"] = Status(int(limit)).label
    return content | {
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
            "selected": _write_selected(fitted.selected),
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


def save(fitted: Fitted, path: str | os.PathLike, data: bool = True, groups: bool = True) -> None:
    check_flag("data", data)
    check_flag("groups", groups)
    fitted.problem.features.require(Operation.SAVING)
    if data and not groups:
        raise ModelError("groups=False needs data=False, since the data hold the groups.")
    if not data:
        fitted = without_data(fitted, plugins.as_fit(fitted).summary()._report, groups)
    archive.write(path, KIND, VERSION, write_fitted(fitted))


def _check_shapes(fitted: Fitted) -> None:
    problem, coef = fitted.problem, fitted.maximum.coef
    widths = sum(span.stop - span.start for span in problem.rows.spans(problem.model).values())
    columns = {part: transform_of(own).shape[0] for part, own in problem.scalings.items()}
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
        or any(layouts[p].width != columns[p] for p in columns if p not in smooth)
        or gridded != smooth
        or is_smoothed != (fitted.maximum.smoothing is not None)
    ):
        raise ValueError("its parts do not agree")


def _check_family(fitted: Fitted) -> None:
    problem, coef = fitted.problem, fitted.maximum.coef
    if np.isfinite(fitted.maximum.loglik) and fitted.converged and not problem.streamed:
        with host():
            rows = problem.host_rows.prepared_for(problem.model)
            loglik = float(problem.dependence.log_likelihood(rows, coef))
        if not np.isclose(loglik, fitted.maximum.loglik, rtol=1e-8, atol=1e-4):
            raise archive.WrongFamily(
                f"This family is not the one fitted: it gives a log-likelihood of {loglik:.4f}, "
                f"and the file says {fitted.maximum.loglik:.4f}."
            )


def read_fitted(
    content: Stored, family: AnyFamily | None, functions: Mapping[str, Callable]
) -> Fitted:
    stored = content["estimate"]
    limits = [Status[part["limit"].upper()] for part in content["parts"].values()]
    if starts := stored["starts"]:
        codes = np.array([Status[label.upper()] for label in starts["status"]])
        starts = Starts(loglik=starts["loglik"], status=codes, steps=starts["steps"])
    problem = read_problem(content, family, functions)
    maximum = Maximum(
        coef=stored["coef"],
        loglik=_scalar(np.float64(float(stored["loglik"]))),
        covariance=stored["inverse_information"],
        flat=stored["flat"],
        status=_scalar(np.int32(Status[stored["status"].upper()])),
        steps=_scalar(np.int32(int(stored["steps"]))),
        limits=np.array(limits, np.int32),
        path=stored["path"],
        smoothing=_read_smoothing(stored.get("smoothing")),
        products=stored["coef"].size - problem.parameters.count,
    )
    fitted = Fitted(
        problem,
        maximum,
        stored["cov"],
        stored["covariance"],
        stored["method"],
        starts,
        _read_selected(stored),
    )
    for kind in plugins.feature_kinds():
        fitted = kind.restore_fit(fitted)
    _check_shapes(fitted)
    return fitted


def load(
    path: str | os.PathLike,
    family: AnyFamily | None,
    functions: Mapping[str, Callable],
    structures: Mapping[str, object] | None = None,
    code: Mapping[str, Callable | None] | None = None,
) -> Fitted:
    """`code` holds the other functions that the user gave, by the names of their arguments."""

    def build(content: Stored, version: int) -> Fitted:
        content["model"][GIVEN_STRUCTURES] = structures
        content["model"][GIVEN_CODE] = {"functions": functions, **(code or {})}
        fitted = read_fitted(content, family, functions)
        if family is not None:
            _check_family(fitted)
        if withheld := fitted.problem.withheld:  # so that damage shows now
            if withheld.report is None:
                raise ValueError("it has no summary")
            render(*withheld.report)
            aggregates_of(fitted)
        return fitted

    return archive.read(path, KIND, VERSION, build)
