"""The saved form of a model with its data. Its keys are part of the file format."""

from collections.abc import Callable, Mapping
from typing import cast

import jax
import numpy as np

from zijax.compilation.host import host
from zijax.errors import ModelError
from zijax.formula.coding import Coding
from zijax.formula.columns import Column, Factor, Numbers
from zijax.formula.parser import Terms
from zijax.formula.recipe import Recipe
from zijax.formula.scaling import Interpolation, Scaling
from zijax.formula.sparse import SparseColumns
from zijax.inference.probabilities import log_probabilities
from zijax.models.banded import Banded, Scattered
from zijax.models.main_links import Link
from zijax.models.rows import Context, Design, Rows
from zijax.models.stacked import Stacked
from zijax.numerics.types import Array
from zijax.parallel.padding import pad_rows, padded_size
from zijax.problem.feature import Feature
from zijax.problem.problem import Problem, RowIdentity, Streamed
from zijax.problem.specification import AnyFamily
from zijax.problem.structure import Structure
from zijax.problem.withheld import Withheld, emptied
from zijax.results import archive
from zijax.results.archive import Stored
from zijax.results.stored_model import read_model, write_model
from zijax.results.stored_sparse import (
    read_sparse,
    read_transform,
    read_wide_scaling,
    write_scaling,
    write_sparse,
)
from zijax.results.summary import Report, Section


def write_column(column: Column | None) -> Numbers | Stored | None:
    if isinstance(column, SparseColumns):
        return write_sparse(column.matrix)
    if not isinstance(column, Factor):
        return column
    return {
        "codes": column.codes,
        "levels": column.levels,
        "declared": column.declared,
        "dates": column.dates,
    }


def read_column(stored: Numbers | Stored) -> Column:
    if isinstance(stored, dict) and "entries" in stored:
        return cast(Column, SparseColumns(read_sparse(stored)))
    return _read_factor(stored) if isinstance(stored, dict) else stored


def _read_factor(stored: Stored) -> Factor:
    declared, dates = bool(stored.get("declared", True)), bool(stored.get("dates", False))
    return Factor(stored["codes"], tuple(stored["levels"]), declared, dates=dates)


def _write_design(design: Design | None) -> Array | Stored | None:
    if isinstance(design, Stacked):
        wide = list(map(_write_design, design.wide))
        return {"narrow": design.narrow, "wide": wide, "factors": design.factors}
    if not isinstance(design, Banded):
        return design
    return {
        "starts": design.starts,
        "values": design.values,
        "steps": design.steps,
        "width": design.width,
    }


def _read_banded(stored: Stored) -> Banded:
    kind = Banded if stored["starts"].ndim == 1 else Scattered
    return kind(stored["starts"], stored["values"], tuple(stored["steps"]), stored["width"])


def _read_design(stored: Numbers | Stored | None) -> Design | None:
    if not isinstance(stored, dict):
        return stored
    if "narrow" in stored:
        wide = tuple(map(_read_banded, stored["wide"]))
        return Stacked(stored["narrow"], wide, tuple(stored.get("factors", range(len(wide)))))
    return _read_banded(stored)


def _write_streamed(streamed: Streamed | None) -> Stored | None:
    if streamed is None:
        return None
    return {
        "size": streamed.size,
        "table_size": streamed.table_size,
        "nobs": streamed.nobs,
        "clusters": streamed.clusters,
        "checksum": streamed.checksum,
        "identity": (own := streamed.identity)
        and {"names": own.names, "labels": own.labels, "digests": [own.digest, own.placed_digest]},
    }


def _read_identity(stored: Stored | None) -> RowIdentity | None:
    if stored is None:
        return None
    digest, placed_digest = map(int, stored["digests"])
    return RowIdentity(_texts(stored["names"]), _texts(stored["labels"]), digest, placed_digest)


def _read_streamed(stored: Stored | None) -> Streamed | None:
    if stored is None:
        return None
    return Streamed(
        size=stored["size"],
        table_size=stored["table_size"],
        nobs=stored["nobs"],
        clusters=stored["clusters"],
        checksum=stored["checksum"],
        identity=_read_identity(stored.get("identity")),
    )


def _write_withheld(withheld: Withheld | None) -> Stored | None:
    if withheld is None:
        return None
    report = withheld.report
    return {
        "levels": withheld.levels,
        "means": withheld.means,
        "spreads": withheld.spreads,
        "exact_means": withheld.has_exact_means,
        "response_spread": withheld.response_spread,
        "single_trials": withheld.has_single_trials,
        "whole_weights": withheld.has_whole_weights,
        "sampling_notes": withheld.sampling_notes,
        "report": report
        and {
            "head": report.head,
            "sections": [[s.heading, s.rows, s.footer, s.headings] for s in report.sections],
            "foot": report.foot,
        },
        "aggregates": withheld.aggregates,
    }


def _texts(stored: list[str]) -> list[str]:
    if not (isinstance(stored, list) and all(isinstance(text, str) for text in stored)):
        raise TypeError("its names, summary or notes are not text")
    return stored


def _read_report(stored: Stored) -> Report:
    sections = []
    for heading, rows, footer, headings in stored["sections"]:
        if any(len(row) != len(headings) for row in rows):
            raise ValueError("a table of its summary is ragged")
        heading, footer = _texts([heading, footer])
        cells = [(*_texts(row),) for row in rows]
        sections.append(Section(heading, cells, footer, (*_texts(headings),)))
    return Report(_texts(stored["head"]), sections, _texts(stored["foot"]))


def _read_withheld(stored: Stored) -> Withheld:
    return Withheld(
        stored["levels"],
        {name: float(value) for name, value in stored["means"].items()},
        {name: float(value) for name, value in stored["spreads"].items()},
        bool(stored["exact_means"]),
        float(stored["response_spread"]),
        bool(stored["single_trials"]),
        bool(stored["whole_weights"]),
        _texts(stored["sampling_notes"]),
        _read_report(stored["report"]) if stored["report"] else None,
        stored["aggregates"],
    )


def family_check(problem: Problem) -> Numbers:
    """Log-probabilities at made-up rows, which tell a user's family from another one."""
    law, size = problem.specification.law, 8
    eta = {name: np.full(size, 7.0) for name in problem.rows.offsets}
    eta |= {part: np.cos(k + np.arange(size)) / 2 for k, part in enumerate(law.parts)}
    y = law.support.example + np.arange(size) % 4 * (1 if law.support.discrete else 0.1)
    with host():
        return np.asarray(log_probabilities(law, np.resize(y, (*law._response_shape, size)), eta))


def _has_own_family(problem: Problem) -> bool:
    specification = problem.specification
    models = [specification, *specification.members]
    links = specification.main_link, specification.link
    return any(isinstance(link, Link) for link in links) or any(
        m.family._runs_users_code for m in models
    )


def _code_checks(problem: Problem) -> dict[str, Numbers]:
    found = {feature.name: feature.code_check(problem) for feature in problem.features}
    return {name: values for name, values in found.items() if values is not None}


def _require_same_code(problem: Problem, stored: Stored) -> None:
    for feature in (feature for feature in problem.features if feature.name in stored):
        try:
            found = np.asarray(feature.code_check(problem))
        except ModelError as error:  # the caller's fault, and not the file's
            raise archive.WrongFamily(*error.args) from error
        if not np.allclose(found, stored[feature.name], 1e-7, 0, equal_nan=True):
            raise archive.WrongFamily(
                f"This is not the function of the saved model {feature.label}: it gives other "
                "values than the file says."
            )


def _read_grid(stored: Stored | None, owner: Feature | None) -> Interpolation | None:
    if stored is not None and owner is None:
        raise ValueError("a plain part has a grid")
    return owner.restore_interpolation(stored) if stored and owner else None


def _write_context(context: Context) -> Stored:
    found = {"series": context.given_series, "time": context.given_time}
    for k, (codes, slopes) in enumerate(zip(context.codes, context.slopes, strict=True)):
        found |= {f"codes {k}": codes, f"slopes {k}": slopes}
    found |= {f"positions {k}": positions for k, positions in enumerate(context.positions)}
    return {key: values for key, values in found.items() if values is not None}


def _read_context(stored: Stored, structure: Structure) -> Context:
    places = range(len(structure.groupings))
    return Context(
        stored["series"] if structure.keys else None,
        stored["time"] if structure.time else None,
        tuple(stored[f"codes {k}"] for k in places),
        tuple(stored[f"slopes {k}"] for k in places),
        positions=tuple(
            own.positions and stored[f"positions {k}"] for k, own in enumerate(structure.groupings)
        ),
    )


def write_problem(problem: Problem) -> Stored:
    specification, recipe = problem.specification, problem.recipe
    rows, columns = problem.rows.select(slice(problem.size)), problem.columns
    if problem.withheld:  # its rows are made up, and only their shapes are written
        rows, columns = rows.select(slice(0)), {k: emptied(v) for k, v in columns.items()}
    return {
        "model": write_model(specification),
        "family_check": family_check(problem) if _has_own_family(problem) else None,
        "code_checks": _code_checks(problem),
        "parts": {
            part: {
                "formula": specification.formulas[part],
                "terms": recipe.parts[part].terms,
                "offset_terms": recipe.parts[part].offsets,
                "names": problem.names[part],
                "design": _write_design(rows.designs[part]),
                "grid": (grid := problem.scalings[part].grid) and grid.stored(),
                "offset": rows.offsets.get(part),
                **write_scaling(problem.scalings[part]),
            }
            for part in problem.model.parts
        },
        "codings": {
            text: {
                "width": c.width,
                "levels": c.levels,
                "reference": c.reference,
                "contrast": c.contrast,
                "scores": c.scores,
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
            "columns": {name: write_column(column) for name, column in columns.items()},
            "context": _write_context(rows.context),
            "history": problem.history and {k: write_column(v) for k, v in problem.history.items()},
            "positions": problem.positions,
            "table_size": problem.table_size,
            "clusters": write_column(problem.clusters),
            "cluster_name": problem.cluster_name,
            "weights_name": problem.weights_name,
            "extras": problem.extras,
            "streamed": _write_streamed(problem.streamed),
            "withheld": _write_withheld(problem.withheld),
        },
    }


def _shape_of(column: Column | Array) -> tuple[int, ...]:
    if isinstance(column, SparseColumns):
        return (column.size,)
    return (column.codes if isinstance(column, Factor) else column).shape


def read_problem(
    content: Stored, family: AnyFamily | None, functions: Mapping[str, Callable]
) -> Problem:
    model, parts, data = content["model"], content["parts"], content["data"]
    formulas = {part: stored["formula"] for part, stored in parts.items()}
    specification = read_model(model, formulas, family)
    if family is not None and list(specification.model.parts) != list(parts):
        raise archive.WrongFamily(
            f"This family is not the one fitted, whose parts were {list(parts)}."
        )
    columns = {name: read_column(stored) for name, stored in data["columns"].items()}
    recipe = Recipe(
        {
            p: specification.changed_terms(
                p, Terms(tuple(map(tuple, s["terms"])), tuple(s["offset_terms"]))
            )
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
            text: Coding(
                c["width"],
                tuple(c["levels"]),
                c["reference"],
                c["contrast"],
                tuple(c.get("scores", ())),
            )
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
        context=_read_context(data.get("context", {}), specification.structure),
    )
    size, length = rows.size, padded_size(rows.size)
    clusters = None if data["clusters"] is None else _read_factor(data["clusters"])
    vectors = [rows.weights, *rows.offsets.values(), *columns.values(), data["positions"], clusters]
    if (
        any(array.shape[-1] != size for array in jax.tree.leaves(rows))
        or any(_shape_of(v) != (size,) for v in vectors if v is not None)
        or rows.response.shape[:-1] != specification.family._response_shape
    ):
        raise ValueError("its arrays differ in shape")
    problem = Problem(
        specification,
        recipe,
        pad_rows(rows, length) if size else rows,
        size,
        {
            p: read_wide_scaling(s, recipe.layouts[p])
            if s.get("wide")
            else Scaling(
                read_transform(s["transform"]),
                s["relations"],
                tuple(s["redundant"]),
                _read_grid(s.get("grid"), specification.features.owner_of(p)),
            )
            for p, s in parts.items()
        },
        {part: _texts(stored["names"]) for part, stored in parts.items()},
        columns,
        data["positions"],
        int(data["table_size"]),
        clusters,
        data["cluster_name"],
        weights_name=data.get("weights_name"),
        extras=data.get("extras", {}),
        streamed=_read_streamed(data.get("streamed")),
        history=data.get("history") and {k: read_column(v) for k, v in data["history"].items()},
    )
    if bool(size) == bool(withheld := data.get("withheld")):
        raise ValueError("it must hold either its rows or what stands for them")
    if withheld:
        assert problem.streamed is not None
        problem = problem.without_rows(problem.streamed, _read_withheld(withheld))
    check = None if family is None else content.get("family_check")
    if check is not None and not np.allclose(family_check(problem), check, 1e-7, equal_nan=True):
        raise archive.WrongFamily(
            "This family is not the one fitted: it gives other probabilities than the file says."
        )
    _require_same_code(problem, content.get("code_checks", {}))
    return problem
