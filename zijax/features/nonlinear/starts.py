"""What the starting values tell before a fit: whether it can begin, and each parameter's unit."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from zijax.compilation.host import host
from zijax.compilation.users_faults import place_of
from zijax.errors import ModelError
from zijax.features.nonlinear.model import NonlinearModel
from zijax.features.nonlinear.reading import MAIN
from zijax.formula.columns import Numbers, Selection
from zijax.inference.rowwise import treats_rows_alone
from zijax.models.stacked import dense
from zijax.numerics.arrays import Values
from zijax.problem.problem import Problem
from zijax.solvers.estimate import Solver, in_own_units
from zijax.solvers.row_derivatives import RowDerivatives


def _require_finite(problem: Problem, found: RowDerivatives, what: str) -> None:
    named = {"": found.value}
    named |= {f"'s derivative by {name!r}": own for name, own in found.first.items()}
    named |= {f"'s second derivative by {name!r}": own for (name, _), own in found.second.items()}
    for which, values in named.items():
        values = np.broadcast_to(values, problem.size)
        if (bad := ~np.isfinite(values) & problem.counted).any():
            row = int(np.argmax(bad))
            raise ModelError(
                f"At the starting values, the nonlinear predictor{which} is {values[row]} in row "
                f"{problem.row_index[row]}, for {what}. Choose other starts, or look for a "
                "logarithm, a root or a division that has no value there."
            )


def _unit(start: float, moves: Numbers) -> float:
    """The change that moves a predictor by about 1, within reason: the start may be far off."""
    with np.errstate(all="ignore"):
        unit = 1 / np.sqrt(np.mean(moves**2))
    if not np.isfinite(unit):  # as when its factor starts at 0
        return abs(start) or 1.0
    return float(np.clip(unit, 0.01 * abs(start), 100 * abs(start) or np.inf))


def in_parameter_units(problem: Problem, formulas: Mapping[str, str]) -> Problem:
    """The solver's steps and tolerances assume that 1 is a large change of each coefficient."""
    model, rows = problem.model, problem.rows.select(slice(problem.size))
    assert isinstance(model, NonlinearModel)
    starts = dict(zip(model.parameters, model.starts, strict=True))
    with host():
        eta = rows.predictors(model, Solver().first_guess(model, rows))
        _, rates, found = model.linearized(eta)
        main_unit = getattr(in_own_units(model, rows)[0], "unit", 1.0)
    # A parameter that starts at zero would hide whatever it multiplies.
    shifted = {name: eta[name] + 0.01 * (abs(start) or 1) for name, start in starts.items()}
    probe = {name: np.broadcast_to(own, problem.size) for name, own in (eta | shifted).items()}

    def on_rows(part: str, chosen: Selection) -> Values:
        with host():
            return model.linearized({name: own[chosen] for name, own in probe.items()})[2][
                part
            ].value

    for part, own in found.items():
        called = [(name, f) for name, f in model.expressions.functions if name in formulas[part]]
        places = "".join(f", where {name} is from {place_of(f)}" for name, f in called)
        _require_finite(problem, own, f"{part} ~ {formulas[part]}{places}")
        if called and not treats_rows_alone(on_rows(part, slice(None)), partial(on_rows, part)):
            raise ModelError(
                f"A function must compute each row from that row alone, since it is given the rows "
                f"in blocks. That is not so for {part} ~ {formulas[part]}{places}."
            )
    designs, scalings = dict(problem.rows.designs), dict(problem.scalings)
    for name, start in starts.items():
        moves = [rate / (main_unit if part == MAIN else 1) for part, rate in rates[name].items()]
        moved = np.array([np.broadcast_to(own, problem.size)[problem.counted] for own in moves])
        scaling, design = scalings[name], designs[name]
        units = np.full(scaling.transform.shape[1], _unit(start, moved))
        penalized = sum(
            len(own.penalized_columns(problem.recipe, name)) for own in problem.features
        )
        units[len(units) - penalized :] = 1  # their penalty counts on that
        columns = np.ones((1, problem.rows.size)) if design is None else dense(design)
        designs[name] = units[:, None] * columns
        scalings[name] = replace(scaling, transform=scaling.transform * units)
    return replace(problem, rows=problem.rows.replace(designs=designs), scalings=scalings)
