"""Equinox modules as terms of the predictors."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from numbers import Real
from typing import Any, Unpack

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray

from zijax.compilation.host import default_bits
from zijax.compilation.users_code import trace_text
from zijax.errors import DataError, FormulaError, ModelError, check_choice, check_integer, warn
from zijax.formula.columns import Numbers
from zijax.formula.inputs import TableLike
from zijax.formula.parser import right_side
from zijax.formula.recipe import Cases, Recipe
from zijax.formula.table import as_table
from zijax.inference.fitted import Fitted
from zijax.inference.inputs import NumbersOrName
from zijax.inference.offsets import offset_notes
from zijax.inference.solving import solve
from zijax.learning.learner import Learner
from zijax.learning.training import NetworkModule, Optimizer, Parameters, Training, outputs, train
from zijax.learning.weights import arrays_of, default_module, is_default, outline_of, with_arrays
from zijax.models.rows import Context
from zijax.numerics.arrays import Values, cast
from zijax.numerics.types import Array
from zijax.parallel.padding import map_rows, pad_all
from zijax.parallel.seeds import key_of, resolve_seed
from zijax.problem.arguments import ModelArguments, RowKeywords, takes_model
from zijax.problem.binding import parse_parts
from zijax.problem.designs import slope_designs
from zijax.problem.operations import Operation
from zijax.problem.specifying import specification_of
from zijax.problem.terms import bind_with_inputs
from zijax.results.formula_notes import redundancy_notes
from zijax.solvers.estimate import in_own_units


@eqx.filter_jit
def _outputs(code: str, network: NetworkModule, inputs: Float[Array, "inputs rows"]) -> Values:
    """`code` changes with what a user's network computes, which is then compiled anew."""
    return outputs(network, inputs)


@dataclass(frozen=True)
class Network:
    """A module whose output is added to a part's linear terms and offset.

    Args:
        inputs: a formula such as "~ x + z". Its columns are standardized, and have no intercept.
        module: an Equinox module from a row's vector of inputs to one number, or a function
            `(inputs, key)` that makes one for so many. By default, two hidden layers of 32 units.
    """

    inputs: str
    module: NetworkModule | Callable[[int, PRNGKeyArray], NetworkModule] | None = None

    def __post_init__(self) -> None:
        right_side(self.inputs, "A network's inputs")
        if not (self.module is None or callable(self.module)):
            raise ModelError("module must be an Equinox module, or a function that makes one.")


def _module(network: Network, width: int, key: PRNGKeyArray) -> NetworkModule:
    module: Any = network.module  # a module, or a function that makes one
    if module is None:
        module = default_module(width, key)
    elif not isinstance(module, eqx.Module):
        module = module(width, key)
    module = cast(module, np.float64)
    try:
        eqx.filter_eval_shape(outputs, module, jax.ShapeDtypeStruct((width, 2), np.float64))
    except TypeError as error:
        raise ModelError(
            f"The network cannot take the {width} input(s) of {network.inputs!r}: {error}"
        ) from error
    return module


def outputs_of(network: NetworkModule, inputs: Numbers) -> Numbers:
    with jax.enable_x64(True):
        code = trace_text(partial(outputs, network), inputs[:, :2])
        return np.asarray(map_rows(partial(_outputs, code, network), inputs))


def _inputs(recipe: Recipe, cases: Cases) -> dict[str, Numbers]:
    designs = slope_designs(recipe, recipe.compute(cases)[0], cases.size)
    return {
        name.removeprefix("inputs "): design[[bool(term) for term in recipe.layouts[name].owners]]
        for name, design in designs.items()
    }


class NetworkFit(Learner):
    """The result of `zijax.fit_network`.

    Attributes:
        networks: the trained modules, by part.
        history: each epoch's `pace`, and its mean log-likelihood of the `training` rows and of the
            `validation` rows.
        converged: whether training stopped by itself.
        seed: gives this fit again.
    """

    def __init__(
        self,
        fitted: Fitted,
        modules: dict[str, NetworkModule],
        scales: dict[str, tuple[Numbers, Numbers, float]],
        history: pd.DataFrame,
        converged: bool,
        seed: int,
    ):
        self._fitted, self._scales, self.networks = fitted, scales, modules
        self.history, self.converged, self.seed = history, converged, seed

    @property
    def coef(self) -> pd.Series:
        """Of the linear terms. A network may hold a share of an intercept or its inputs' slopes."""
        return pd.Series(self._fitted.coef, self._fitted.index, name="estimate", copy=True)

    def _additions(self, cases: Cases) -> Mapping[str, Numbers]:
        found = {}
        for part, inputs in _inputs(self._fitted.problem.recipe, cases).items():
            centres, spreads, unit = self._scales[part]
            found[part] = unit * outputs_of(self.networks[part], (inputs - centres) / spreads)
        return found

    def _write(self, path: str | os.PathLike, data: bool) -> None:
        from zijax.learning import stored_network

        stored_network.save(self, path, data)

    def __getstate__(self) -> dict[str, object]:
        """JAX would unpickle its arrays in float32, and cannot pickle the default activation."""
        networks = {}
        for part, module in self.networks.items():
            width = len(self._scales[part][0])
            outline = None if is_default(module, width) else outline_of(module, width)
            networks[part] = outline, arrays_of(module)
        return vars(self) | {"networks": networks}

    def __setstate__(self, state: dict) -> None:
        vars(self).update(state, networks={})
        for part, (outline, arrays) in state["networks"].items():
            if outline is None:
                outline = outline_of(default_module, len(self._scales[part][0]))
            module = with_arrays(outline, arrays)
            assert module is not None
            self.networks[part] = module

    def __repr__(self) -> str:
        title = self._fitted.problem.specification.title
        parts, epochs = ", ".join(self.networks), len(self.history) - 1
        return f"<NetworkFit: {title}; networks in {parts}; {epochs} epochs>"


@cache
def _default_optimizer() -> Optimizer:
    import optax

    return optax.chain(optax.clip_by_global_norm(10.0), optax.adam(5e-3))


@takes_model
def fit_network(
    formula: str,
    data: TableLike,
    networks: Mapping[str, Network | str],
    *,
    weights: NumbersOrName | None = None,
    functions: Mapping[str, Callable] | None = None,
    parts: Mapping[str, str] | None = None,
    optimizer: Optimizer | None = None,
    batch_size: int = 256,
    epochs: int = 1000,
    validation: float = 0.2,
    patience: int = 10,
    seed: int | None = None,
    **arguments: Unpack[RowKeywords],
) -> NetworkFit:
    """Fit a model with a neural network in some of its parts, by minibatch gradient descent.

    Args:
        formula: with the linear terms and the offsets. The model's arguments are those of `fit`.
        networks: a `Network`, or just the formula of its inputs, by part.
        optimizer: from optax; by default Adam at a rate of 0.005, with clipped gradients.
        epochs: at most.
        validation: the share of the rows that is held out to choose the best epoch. With 0, the
            training rows choose it.
        patience: after so many epochs without a better score, training goes back to the best at a
            fifth of the pace. The fourth time, it stops.
    """
    specification = specification_of(ModelArguments.among(arguments, formula=formula, parts=parts))
    specification.features.require(Operation.NETWORK)
    if specification.has_bounded_link:
        raise ModelError("A network needs a link that gives a possible mean for any predictor.")
    if not isinstance(networks, Mapping) or not networks:
        raise ModelError("networks must map parts to Networks, as in {'main': Network('~ x + z')}.")
    if not (isinstance(validation, Real) and 0 <= float(validation) < 1):
        raise ModelError(f"validation must be a share from 0 to below 1, not {validation!r}.")
    if not (optimizer is None or hasattr(optimizer, "update")):
        raise ModelError("optimizer must be one of optax's, such as optax.adam(0.01).")
    counts = map(
        check_integer, ("batch_size", "epochs", "patience"), (batch_size, epochs, patience)
    )
    options = Training(optimizer or _default_optimizer(), *counts, resolve_seed(seed))
    networks = {
        part: own if isinstance(own, Network) else Network(own) for part, own in networks.items()
    }
    table, reserved, inputs = as_table(data), [weights] * isinstance(weights, str), {}
    for part, network in networks.items():
        check_choice("A network's part", part, specification.model.parts)
        formulas = specification.formulas | {part: right_side(network.inputs, "inputs")}
        inputs[f"inputs {part}"] = terms = parse_parts(
            replace(specification, formulas=formulas), table, reserved
        )[part]
        if terms.offsets or not any(terms.terms):
            raise FormulaError("A network's inputs need a term, and take no offset.")
    linear = parse_parts(specification, table, reserved)
    problem = bind_with_inputs(specification, table, weights, None, functions, linear, inputs)

    counted = np.random.default_rng([options.seed, 1]).permutation(np.flatnonzero(problem.weights))
    if validation and not 0 < round(validation * len(counted)) < len(counted):
        raise DataError(f"With {len(counted)} rows, validation={validation} leaves a side empty.")
    held = np.isin(np.arange(problem.rows.size), counted[: round(validation * len(counted))])
    training = replace(problem, rows=problem.rows.replace(weights=problem.rows.weights * ~held))
    fitted = solve(training)
    if not fitted.converged:
        raise ModelError(
            f"The fit of the linear terms alone has the status {fitted.status.label!r}."
        )
    with jax.enable_x64(True), default_bits():
        model, rows, units = in_own_units(problem.model, problem.rows)
        scales, context, modules = {}, {}, {}
        for k, (part, own) in enumerate(_inputs(problem.recipe, problem.cases).items()):
            centres = np.average(own, 1, problem.weights, keepdims=True)
            spreads = np.sqrt(np.average((own - centres) ** 2, 1, problem.weights, keepdims=True))
            spreads = np.where(spreads > 1e-12 * np.abs(centres), spreads, 1)
            scales[part] = (
                centres,
                spreads,
                float(getattr(model, "unit", 1) if part == "main" else 1),
            )
            context[part] = (own - centres) / spreads
            modules[part] = _module(
                networks[part], len(own), jax.random.fold_in(key_of(options.seed), 2**31 + k)
            )
        # From a boundary no gradient would lead back.
        start = np.where(
            fitted.maximum.undetermined(np.eye(len(units))),
            np.clip(fitted.maximum.coef, -3, 3),
            fitted.maximum.coef,
        )
        rows = rows.replace(context=Context(inputs=pad_all(context, rows.size)))
        found, scores, stopped = train(
            Parameters(start / units, modules), model, rows, held, options
        )
        maximum = replace(fitted.maximum, coef=np.asarray(found.coef * units))
    for note in redundancy_notes(problem) + offset_notes(problem, None):
        warn(note)
    if not stopped:
        warn(f"The network was still improving after {epochs} epochs. Raise epochs.")
    history = pd.DataFrame(
        scores, columns=["epoch", "pace", "training", "validation"][: len(scores[0])]
    )
    fitted = replace(fitted, problem=problem, maximum=maximum)
    return NetworkFit(
        fitted, found.modules, scales, history.set_index("epoch"), stopped, options.seed
    )
