"""The coefficients' priors, and the way from their draws to the solver's coefficients."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray
from numpyro import distributions

from zijax.bayes.priors import (
    Hyperparameter,
    PriorKey,
    Scalar,
    UserPriors,
    Vector,
    VectorPrior,
    describe,
    prior_block,
)
from zijax.compilation.jit import quick_jit
from zijax.families import Family
from zijax.formula.coding import INTERCEPT
from zijax.inference.driving import driving
from zijax.inference.prediction import parameter_names
from zijax.models.rows import Coefficients, Rows
from zijax.models.stacked import dense
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.problem.problem import Problem
from zijax.solvers.estimate import Solver, in_own_units
from zijax.solvers.restriction import Restriction, derived_among

_SPREAD = 2.5
"""Of a default prior, in the predictor's units for a typical change of its column."""


class CoefficientPrior(Module):
    """Its raw vector has an entry for each free coefficient.

    A default prior is on the intercept at the covariates' means, which is then that entry. A
    spline's penalized coefficients are scaled by what prior and data together say of them.
    """

    prior: VectorPrior
    to_solver: Float[Array, "coefficients free"]
    restriction: Restriction | None
    penalized: tuple[int, ...] = static()
    roughness: Float[Array, "chosen penalized"]
    held: Float[Array, " penalized"]
    """The precision from the penalties whose parameters were given."""
    places: Int[Array, " free"]
    """Of the free coefficients among the solver's, in the solver's order."""
    penalized_places: Int[Array, " penalized"]

    def _precision(self, spreads: Vector) -> Vector:
        return self.held + jnp.sum(self.roughness / spreads[:, None] ** 2, axis=0)

    def _for_solver(self, values: Vector, model: Family, rows: Rows) -> Coefficients:
        coef = self.to_solver @ values
        return coef if self.restriction is None else self.restriction.completed(coef, model, rows)

    def realize(
        self, raw: Vector, spreads: Vector, information: Vector | float, model: Family, rows: Rows
    ) -> tuple[Coefficients, Scalar]:
        values, log_density = self.prior.constrain(raw)
        if self.penalized:
            places, precision = np.array(self.penalized), self._precision(spreads)
            share = precision / (precision + information)
            values = (
                jnp.asarray(values).at[places].set(raw[places] / jnp.sqrt(precision + information))
            )
            log_density += jnp.sum(jnp.log(share / (2 * math.pi)) - share * raw[places] ** 2) / 2
        return self._for_solver(values, model, rows), log_density

    def draw(self, key: PRNGKeyArray, spreads: Vector, model: Family, rows: Rows) -> Coefficients:
        first, second = jax.random.split(key)
        values = jax.random.normal(first, self.to_solver.shape[1:])
        if self.penalized:
            values = values.at[np.array(self.penalized)].divide(jnp.sqrt(self._precision(spreads)))
        return self._for_solver(self.prior.draw(second, values), model, rows)


class StartingValues(NamedTuple):
    coef: Coefficients
    """By least squares."""
    units: Coefficients
    """Of each coefficient."""

    def unit_of(self, problem: Problem, part: str) -> float:
        return float(self.units[0]) if part == problem.model.parts[0] else 1.0


@quick_jit
def _start(solver: Solver, model: Family, rows: Rows) -> StartingValues:
    return StartingValues(solver.first_guess(model, rows), in_own_units(model, rows)[2])


def start_of(problem: Problem) -> StartingValues:
    with driving(problem) as rows:
        return jax.device_get(_start.if_fused(problem.solver(), problem.model, rows))


def reported(problem: Problem) -> np.ndarray:
    """Which of a fit's coefficients a posterior has; its variance components are hypers."""
    own = problem.dependence.own_designs(0)
    return np.array([part not in own for part, _ in problem.parameters.labels])


def _columns(problem: Problem, back: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the typical change of each of the user's columns."""
    means, sizes, shares = [], [], problem.weights / problem.weights.sum()
    for part, span in problem.rows.spans(problem.model).items():
        stored = problem.rows.designs[part]
        design = np.ones((1, problem.size)) if stored is None else dense(stored)[:, : problem.size]
        for mix in back[span, [own == part for own, _ in problem.parameters.labels]].T:
            column = mix @ design
            means.append(column @ shares)
            spread, counted = np.sqrt((column - means[-1]) ** 2 @ shares), column[shares > 0]
            width = np.ptp(counted)
            inside = np.minimum(counted - counted.min(), counted.max() - counted) > 1e-9 * width
            varies = width > 1e-9 * np.abs(counted).max()
            sizes.append((spread if inside.any() else width) if varies else abs(means[-1]) or 1.0)
    return np.array(means), np.array(sizes)


def _keys(problem: Problem) -> list[list[PriorKey]]:
    """For each coefficient, the keys that may hold its prior, the nearest first."""
    found: list[list[PriorKey]] = []
    natural = parameter_names(problem.model)
    for part in problem.model.parts:
        names, terms = problem.names[part], problem.recipe.layouts[part].terms
        constant = names == [INTERCEPT] and part not in problem.rows.offsets
        own = (
            [(part, natural[part])]
            if constant and part in natural and _is_log(problem, part)
            else []
        )
        for k, name in enumerate(names):
            found.append([(part, name), *own, *[(part, term) for term in terms[k : k + 1]], part])
    return found


def _is_log(problem: Problem, part: str) -> bool:
    return problem.model.link_of(part) == "log" or part.startswith("past_")


class SmoothingPrior(NamedTuple):
    """The normal prior of the splines' penalized coefficients."""

    penalized: tuple[int, ...]
    """Their places among the free coefficients."""
    roughness: Float[np.ndarray, "chosen penalized"]
    """The precision from each estimated penalty, at a standard deviation of 1."""
    held: Float[np.ndarray, " penalized"]
    """The precision from the penalties whose parameters were given."""
    hypers: list[Hyperparameter]


def _smooths(problem: Problem, start: StartingValues, free: np.ndarray) -> SmoothingPrior:
    if not problem.parameters.in_smooth.any():
        return SmoothingPrior((), np.zeros((0, 0)), np.zeros(0), [])
    from zijax.bayes.smooths import smoothing_prior

    return smoothing_prior(problem, start, free)


class CoefficientSetup(NamedTuple):
    coefficient: CoefficientPrior
    hypers: list[Hyperparameter]
    texts: dict[int, str]
    """The priors in words, by the place among the problem's labels."""
    start: np.ndarray


def build(problem: Problem, start: StartingValues, choices: UserPriors) -> CoefficientSetup:
    kept, own = (
        ~problem.parameters.redundant,
        ~derived_among(problem.restriction, problem.model, problem.rows),
    )
    back = np.zeros(problem.parameters.transform.shape[::-1])
    back[np.ix_(own, kept)] = np.linalg.inv(problem.parameters.transform[np.ix_(kept, own)])
    free, (means, sizes) = np.flatnonzero(kept & reported(problem)), _columns(problem, back)
    penalized, roughness, held, hypers = _smooths(problem, start, free)
    keys = _keys(problem)
    groups: dict[PriorKey | None, list[int]] = {}
    for entry in sorted(set(range(len(free))) - set(penalized)):
        groups.setdefault(choices.first_of(keys[free[entry]]), []).append(entry)

    parts = np.array([part for part, _ in problem.parameters.labels])[free]
    names = [problem.parameters.labels[j][1] for j in free]
    added = {
        part: problem.names[part][-width:]
        for part, (width, _) in problem.parameters.restricted_widths.items()
    }
    slopes = np.array(
        [name in added.get(part, ()) for part, name in zip(parts, names, strict=True)]
    )
    defaults = groups.pop(None, [])
    centred = [entry for entry in defaults if names[entry] == INTERCEPT]
    centring = np.eye(len(free))
    for entry in centred:
        centring[entry] = np.where((parts == parts[entry]) & ~slopes, means[free], 0)
        centring[entry, entry] = 1
    first = centring @ (problem.parameters.transform @ start.coef)[free]
    units = np.array([start.unit_of(problem, part) for part in parts])
    scales = _SPREAD * np.where(slopes, 1 / start.units[0], units / sizes[free])
    is_share = np.isin(parts, problem.dependence.family.inflation_parts)
    centres = np.where(np.isin(np.arange(len(free)), centred) & ~is_share, first, 0)

    blocks, texts = [], {}
    if defaults:
        blocks.append(
            prior_block(distributions.Normal(centres[defaults], scales[defaults]), defaults, "")
        )
    for entry in defaults:
        at = " at the means" * bool(entry in centred and np.sum(parts == parts[entry]) > 1)
        texts[free[entry]] = f"Normal({centres[entry]:.3g}, {scales[entry]:.3g}){at}"
    for key, entries in groups.items():
        assert key is not None
        is_natural = (
            isinstance(key, tuple) and names[entries[0]] == INTERCEPT and key[1] != INTERCEPT
        )
        blocks.append(prior_block(choices.given[key], entries, key, is_natural))
        text = f"{key[1]} ~ " * is_natural + describe(choices.given[key])
        texts |= dict.fromkeys(free[entries].tolist(), text)
    first[list(penalized)] = 0
    to_solver = back[:, free] @ np.linalg.inv(centring)
    places = (
        np.flatnonzero(to_solver.any(axis=1)),
        problem.parameters.transform[free[list(penalized)]].argmax(axis=1),
    )
    coefficient = CoefficientPrior(
        VectorPrior(blocks), to_solver, problem.restriction, penalized, roughness, held, *places
    )
    return CoefficientSetup(coefficient, hypers, texts, first)
