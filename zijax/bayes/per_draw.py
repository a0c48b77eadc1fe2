"""Apply every draw to some rows: their predictions, their averages, and new responses."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from zijax.bayes.components import Component, ModelAddition
from zijax.bayes.density import Draw, RowLikelihood
from zijax.bayes.record import PosteriorRecord
from zijax.errors import DataError, ModelError
from zijax.formula.columns import Numbers
from zijax.inference.inputs import Data, NumbersOrName
from zijax.inference.joint_target import JointTarget
from zijax.inference.linear_target import Target
from zijax.inference.prediction import quantity
from zijax.inference.target import target_of
from zijax.models.rows import Rows
from zijax.numerics.arrays import Values, broadcast
from zijax.numerics.groups import Codes
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.parallel.batches import run_replicates
from zijax.parallel.padding import pad, pad_all, pad_rows, padded_size
from zijax.parallel.seeds import key_of, replicate_key
from zijax.problem.problem import Problem
from zijax.simulation.redrawing import Recursion, recursion_of, redraw
from zijax.solvers.independent import dependence_of


class RowSelection(NamedTuple):
    """The rows to which the draws are applied."""

    likelihood: RowLikelihood
    """Padded. For a filter, it holds the fitted past too."""
    extensions: list[PyTree]
    """For each component, the levels that new rows bring, or None."""
    chosen: Codes
    """Their places among the likelihood's rows."""


def select_rows(
    problem: Problem,
    additions: list[ModelAddition],
    components: list[Component],
    target: Target,
    new: bool,
) -> RowSelection:
    rows, columns = target.rows, (target.cases or problem.cases).columns
    located = [
        e.locate(problem, c, rows, columns, new) for e, c in zip(additions, components, strict=True)
    ]
    length, chosen = padded_size(rows.size), np.arange(rows.size)
    contexts, extensions = (
        pad_all([own.context for own in located], length),
        [own.extension for own in located],
    )
    if problem.dependence.is_recursive:
        assert isinstance(target, JointTarget)
        return RowSelection(
            RowLikelihood(problem.model, target.whole, components, contexts),
            extensions,
            target.chosen,
        )
    return RowSelection(
        RowLikelihood(problem.model, pad_rows(rows, length), components, contexts),
        extensions,
        chosen,
    )


def target_for(
    record: PosteriorRecord,
    data: Data | None,
    trials: NumbersOrName | None,
    need_trials: bool,
    drawing: bool = False,
    more: Sequence[str] = (),
) -> Target:
    problem = record.problem
    keep = [*more, *(name for addition in record.additions for name in addition.columns)]
    keep += problem.specification.structure.columns if problem.dependence.has_random_effects else []
    random = "zero" if problem.dependence.has_random_effects else "conditional"
    target = target_of(problem, data, trials, need_trials, random, drawing, keep)
    if target.rows.size == 0:
        raise DataError("Every row of the data has a missing value.")
    return target


def _draw_at(
    draws: Draw,
    index: Int[Array, ""],
    likelihood: RowLikelihood,
    extensions: list[PyTree],
    key: PRNGKeyArray,
) -> Draw:
    draw = jax.tree.map(lambda array: array[index % len(draws.coef)], draws)
    effects = [
        own
        if extension is None
        else c.extend(jax.random.fold_in(key, k), draw.hypers[k + 1], own, extension)
        for k, (c, own, extension) in enumerate(
            zip(likelihood.components, draw.effects, extensions, strict=True)
        )
    ]
    return draw._replace(effects=effects)


class _PredictionPlan(Module):
    selection: RowSelection
    draws: Draw
    key: PRNGKeyArray
    at: Values | None
    shares: Values | None
    """If given, the rows are averaged."""
    first: Int[Array, ""]
    """The draw to start from."""
    kind: str = static()
    part: str | None = static()
    member: int | None = static()


def _predicted(plan: _PredictionPlan, index: Int[Array, ""]) -> Array:
    (likelihood, extensions, chosen), index = plan.selection, plan.first + index
    draw = _draw_at(plan.draws, index, likelihood, extensions, replicate_key(plan.key, index))
    likelihood, law = (
        likelihood.prepared() if likelihood.dependence.is_recursive else likelihood,
        likelihood.dependence.family,
    )
    eta = broadcast({**likelihood.predictors(draw), "": likelihood.rows.weights})
    eta = {name: values[chosen] for name, values in eta.items() if name}
    if plan.kind == "loglik":
        assert plan.at is not None
        return law.log_prob(plan.at, eta)
    if plan.kind == "predictors":
        return jnp.stack([eta[part] for part in law.parts])
    law = law if plan.member is None else law._marginals[plan.member]
    values = quantity(plan.kind, plan.part, law, eta, plan.at)
    return values if plan.shares is None else jnp.where(plan.shares > 0, values, 0) @ plan.shares


def by_draw(
    record: PosteriorRecord,
    selection: RowSelection,
    kind: str,
    part: str | None = None,
    at: np.ndarray | None = None,
    shares: np.ndarray | None = None,
    member: int | None = None,
    draws: range | None = None,
) -> np.ndarray:
    """Draws by rows, or with `shares` their average. `member` is one of several responses.

    `draws` picks some of them; after the last, they begin again.
    """
    draws = range(record.count) if draws is None else draws
    first = np.array(draws.start, np.int32)
    size, length = len(selection.chosen), selection.likelihood.rows.size
    at, shares = (
        None if v is None else pad(v, length, fill) for v, fill in ((at, None), (shares, 0))
    )
    selection = selection._replace(chosen=pad_all(selection.chosen, length))
    found = run_replicates(
        _predicted,
        _PredictionPlan(
            selection, record.draws, key_of(record.seed), at, shares, first, kind, part, member
        ),
        len(draws),
        working_bytes=400 * length,
        output_bytes=16 * (length if shares is None else 1),
        progress=False,
    )
    return np.asarray(found[..., :size] if shares is None else found)


class ByDraw(NamedTuple):
    """The predictor of a posterior."""

    record: PosteriorRecord
    problem: Problem
    """The record's, or that of one of its responses."""

    def target(self, data: Data | None, trials: NumbersOrName | None, need_trials: bool) -> Target:
        return target_for(self.record, data, trials, need_trials)

    def values(
        self, target: Target, kind: str, part: str | None, at: Numbers | None
    ) -> Float[np.ndarray, "draws rows"]:
        record, is_new = self.record, target.cases is not None
        selection = select_rows(record.problem, record.additions, record.components, target, is_new)
        return by_draw(record, selection, kind, part, at, member=self.problem.member)

    def member(self, index: int) -> "ByDraw":
        return self._replace(problem=dataclasses.replace(self.problem, member=index))


class _SimulationPlan(NamedTuple):
    selection: RowSelection
    rows: Rows
    draws: Draw
    picks: Int[Array, " replicates"]
    """The draw that each data set comes from."""
    key: PRNGKeyArray
    recursion: Recursion | None


def _simulated(plan: _SimulationPlan, index: Int[Array, ""]) -> Array:
    (likelihood, extensions, chosen), rows, draws, picks, key, recursion = plan
    first, second = jax.random.split(replicate_key(key, index))
    draw, model = _draw_at(draws, picks[index], likelihood, extensions, first), likelihood.model
    if dependence_of(model).is_recursive:
        states = dependence_of(model).given_by_responses(likelihood.prepared().rows, draw.coef)
        given = jax.tree.map(lambda array: array[chosen], states)
    elif recursion is None:
        return dependence_of(model).family.sample(
            second, broadcast({**likelihood.predictors(draw), "": rows.weights})
        )
    else:  # lags take no latent values but random effects, which only add to the predictors
        parts = dependence_of(model).random_parts
        shifts = likelihood.shifted(dict.fromkeys(parts, 0 * rows.weights), draw)
        given = [shifts[part] for part in parts]
    return redraw(model, rows, draw.coef, second, recursion, given).response


def simulate(
    record: PosteriorRecord,
    target: Target,
    new: bool,
    count: int,
    seed: int,
    copies: np.ndarray | None = None,
) -> np.ndarray:
    """Each data set has a draw of its own, until the draws run out. `copies` repeat some rows."""
    problem, size = record.problem, target.rows.size
    selection, length = (
        select_rows(problem, record.additions, record.components, target, new),
        padded_size(size),
    )
    rows = pad_rows(target.rows.replace(response=None, weights=np.ones(size)), length)
    columns = (target.cases or problem.cases).columns
    recursion = recursion_of(problem, columns, target.rows.context, length)
    if copies is not None and not np.array_equal(copies, np.arange(size)):
        size, length = len(copies), padded_size(len(copies))
        selection = selection._replace(
            likelihood=selection.likelihood.select(pad_all(copies, length)), chosen=copies
        )
        rows = selection.likelihood.rows
    picks = np.resize(np.random.default_rng(seed).permutation(record.count), count)
    selection = selection._replace(chosen=pad_all(selection.chosen, length))
    found = run_replicates(
        _simulated,
        _SimulationPlan(selection, rows, record.draws, picks, key_of(seed), recursion),
        count,
        working_bytes=400 * length,
        output_bytes=16 * length,
        progress=False,
    )[..., :size]
    if record.method != "prior" and not np.isfinite(found).all():
        raise ModelError("Some draws are too extreme to simulate from. Tighten the priors.")
    return np.asarray(found)
