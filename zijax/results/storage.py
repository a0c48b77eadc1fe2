"""The saved form of a fit. The keys below are the file format: renaming one is a new version."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from zijax.formula.coding import Coding
from zijax.formula.columns import Column, Factor
from zijax.formula.indicators import without
from zijax.formula.parser import Terms
from zijax.formula.problem import Problem, Streamed
from zijax.formula.recipe import Recipe
from zijax.formula.scaling import Scaling
from zijax.inference.fitted import COVARIANCES, Fitted, Selected, Starts
from zijax.local.grid import Grid
from zijax.models.banded import Banded
from zijax.models.rows import Rows
from zijax.models.stacked import Stacked
from zijax.parallel.padding import pad_rows, padded_size
from zijax.results import archive
from zijax.results.stored_model import read_model, write_model
from zijax.solvers.derivatives import log_likelihood
from zijax.solvers.maximum import Influence, Maximum, Smoothing
from zijax.solvers.status import Status, labels_of

KIND = "zijax fit"
POSTERIOR_KIND = "zijax posterior"
VERSION = 4
"""Version 2 added "local", "grid", "smoothing" and banded designs. Version 3 added "tied", "rule",
"wide", "streamed", stacked designs and the splines in "learned". Version 4 added "structure",
"diagonal", "margins", "slopes", "variables", "context", "history" and "selected". The absence of
any means none."""


def _write_column(column: Column | None) -> Any:
    return (
        {"codes": column.codes, "levels": column.levels} if isinstance(column, Factor) else column
    )


def _read_column(stored: Any) -> Any:
    return Factor(stored["codes"], tuple(stored["levels"])) if isinstance(stored, dict) else stored


def _write_design(design: Any) -> Any:
    if isinstance(design, Stacked):
        return {"narrow": design.narrow, "wide": list(map(_write_design, design.wide))}
    if not isinstance(design, Banded):
        return design
    return {key: getattr(design, key) for key in ("starts", "values", "steps", "width")}


def _read_design(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    if "narrow" in stored:
        return Stacked(stored["narrow"], tuple(map(_read_design, stored["wide"])))
    return Banded(stored["starts"], stored["values"], tuple(stored["steps"]), stored["width"])


def _write_grid(grid: Grid | None) -> Any:
    return grid and {"axes": grid.axes, "spreads": grid.spreads}


def _read_grid(stored: Any) -> Grid | None:
    return stored and Grid(tuple(stored["axes"]), stored["spreads"])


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


def write_problem(problem: Problem) -> dict[str, Any]:
    specification, recipe = problem.specification, problem.recipe
    rows = problem.rows.select(slice(problem.size))
    return {
        "model": write_model(specification),
        "parts": {
            part: {
                "formula": specification.formulas[part],
                "terms": recipe.parts[part].terms,
                "offset_terms": recipe.parts[part].offsets,
                "names": problem.names[part],
                "design": _write_design(rows.designs[part]),
                "grid": _write_grid(problem.scalings[part].grid),
                "offset": rows.offsets.get(part),
                "transform": problem.scalings[part].transform,
                "relations": problem.scalings[part].relations,
                "redundant": problem.scalings[part].redundant,
                "wide": problem.scalings[part].wide,
            }
            for part in problem.model.parts
        },
        "codings": {
            text: {
                "width": c.width,
                "levels": c.levels,
                "reference": c.reference,
                "contrast": c.contrast,
            }
            for text, c in recipe.codings.items()
        },
        "slopes": {name: terms.terms for name, terms in recipe.parts.items() if terms.random},
        "variables": list(recipe.kinds),
        "learned": recipe.learned,
        "own_functions": recipe.own_functions,
        "data": {
            "response": rows.response,
            "weights": rows.weights,
            "known": {k: v for k, v in rows.offsets.items() if k not in recipe.parts},
            "columns": {name: _write_column(column) for name, column in problem.columns.items()},
            "context": rows.context,
            "history": problem.history
            and {k: _write_column(v) for k, v in problem.history.items()},
            "positions": problem.positions,
            "table_size": problem.table_size,
            "clusters": _write_column(problem.clusters),
            "cluster_name": problem.cluster_name,
            "streamed": problem.streamed and problem.streamed._asdict(),
        },
    }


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


def read_problem(content: Any, family: Any, functions: Mapping[str, Callable]) -> Problem:
    model, parts, data = content["model"], content["parts"], content["data"]
    formulas = {part: stored["formula"] for part, stored in parts.items()}
    specification = read_model(model, formulas, family)
    if family is not None and list(specification.model.parts) != list(parts):
        raise archive.WrongFamily(
            f"This family is not the one fitted, whose parts were {list(parts)}."
        )
    columns = {name: _read_column(stored) for name, stored in data["columns"].items()}
    recipe = Recipe(
        {
            p: Terms(tuple(map(tuple, s["terms"])), tuple(s["offset_terms"]))
            for p, s in parts.items()
        }
        | {
            name: Terms(tuple(map(tuple, terms)), random=True)
            for name, terms in content.get("slopes", {}).items()
        },
        {
            name: "factor" if isinstance(columns[name], Factor) else "number"
            for name in content.get("variables", columns)
        },
        {
            text: Coding(c["width"], tuple(c["levels"]), c["reference"], c["contrast"])
            for text, c in content["codings"].items()
        },
        content["learned"],
        {name: functions[name] for name in content["own_functions"] if name in functions},
        tuple(content["own_functions"]),
    )
    rows = Rows(
        data["response"],
        data["weights"],
        {part: _read_design(stored["design"]) for part, stored in parts.items()},
        {part: stored["offset"] for part, stored in parts.items() if stored["offset"] is not None}
        | data["known"],
        context=data.get("context", {}),
    )
    size, length = rows.size, padded_size(rows.size)
    if any(array.shape[-1] != size for array in jax.tree.leaves(rows)):
        raise ValueError("its arrays differ in length")
    return Problem(
        specification,
        recipe,
        pad_rows(rows, length),
        size,
        {
            p: Scaling(
                s["transform"],
                s["relations"],
                tuple(s["redundant"]),
                _read_grid(s.get("grid")),
                tuple(s.get("wide", ())),
            )
            for p, s in parts.items()
        },
        {part: stored["names"] for part, stored in parts.items()},
        columns,
        data["positions"],
        int(data["table_size"]),
        _read_column(data["clusters"]),
        data["cluster_name"],
        streamed=None if data.get("streamed") is None else Streamed(**data["streamed"]),
        history=data.get("history") and {k: _read_column(v) for k, v in data["history"].items()},
    )


def _check(fitted: Fitted, own_family: bool) -> None:
    problem, coef = fitted.problem, fitted.maximum.coef
    widths = sum(span.stop - span.start for span in problem.rows.spans(problem.model).values())
    columns = {part: len(scaling.transform) for part, scaling in problem.scalings.items()}
    layouts, smooth = problem.recipe.layouts, problem.specification.locals
    gridded = {part for part, scaling in problem.scalings.items() if scaling.grid is not None}
    if (
        fitted.cov not in COVARIANCES
        or (widths,) != coef.shape
        or not problem.nobs > 0
        or len(fitted.index) != len(fitted.coef)
        or len(fitted.se) != len(problem.labels)
        or any(
            without(layouts[p], problem.scalings[p].wide).width != columns[p]
            for p in columns
            if p not in smooth
        )
        or gridded != set(smooth)
        or bool(smooth or problem.smooths) != (fitted.maximum.smoothing is not None)
    ):
        raise ValueError("its parts do not agree")
    if (
        own_family
        and np.isfinite(fitted.maximum.loglik)
        and fitted.converged
        and not problem.streamed
    ):
        with jax.enable_x64(True):
            rows = jax.device_put(problem.rows).prepared_for(problem.model)
            loglik = float(log_likelihood(problem.model, rows, jax.device_put(coef)))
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
        selected, df = (
            stored.get("selected") and Selected(*stored["selected"]),
            problem.parameter_count,
        )
        if selected and selected.table:
            df = int(selected.table["df"][selected.chosen])
        fitted = Fitted(
            problem,
            Maximum(**maximum, products=stored["coef"].size - df),
            stored["cov"],
            stored["covariance"],
            stored["method"],
            starts,
            selected,
        )
        _check(fitted, own_family=family is not None)
        return fitted

    return archive.read(path, KIND, VERSION, build)
