"""Train networks inside the predictors, with the linear coefficients, on minibatches."""

import inspect
from collections.abc import Callable
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from zijax.compilation.users_code import trace_text
from zijax.errors import ModelError
from zijax.families import Family
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Values
from zijax.numerics.types import Array
from zijax.parallel.seeds import key_of
from zijax.solvers.newton import Scalar
from zijax.solvers.taylor import reversible

_SLOWINGS = 3


class NetworkModule(Protocol):
    """From a row's vector of inputs to one number. It may also take a `key`."""

    __call__: Callable[..., Array]


class Optimizer(Protocol):
    """What training needs of one from optax."""

    def init(self, parameters: PyTree, /) -> PyTree: ...

    def update(
        self, gradients: PyTree, state: PyTree, parameters: PyTree, /
    ) -> tuple[PyTree, PyTree]: ...


class Parameters(NamedTuple):
    coef: Coefficients
    modules: dict[str, NetworkModule]


class _TrainingState(NamedTuple):
    arrays: Parameters
    optimizer_state: PyTree


def outputs(
    module: NetworkModule, inputs: Float[Array, "inputs rows"], key: PRNGKeyArray | None = None
) -> Values:
    """Without a key, dropout and the like are off."""
    if key is None:
        found = jax.vmap(eqx.nn.inference_mode(module), 1)(inputs)
    elif "key" in inspect.signature(module.__call__).parameters:
        keys = jax.random.split(key, inputs.shape[1])
        found = jax.vmap(lambda row, key: module(row, key=key), (1, 0))(inputs, keys)
    else:
        found = jax.vmap(module, 1)(inputs)
    if getattr(found, "shape", None) not in (inputs.shape[1:], (inputs.shape[1], 1)):
        raise ModelError("A network must give one number for a row's vector of inputs.")
    return found.reshape(-1)


def _loglik(parameters: Parameters, model: Family, rows: Rows, key: PRNGKeyArray | None) -> Array:
    """The rows' context has each network's inputs."""
    eta = rows.predictors(model, parameters.coef)
    for k, (part, module) in enumerate(parameters.modules.items()):
        assert rows.context.inputs is not None
        eta[part] += outputs(
            module, rows.context.inputs[part], None if key is None else jax.random.fold_in(key, k)
        )
    return jnp.sum(reversible(model.log_density, model.parts, rows, eta))


@eqx.filter_jit
def _scores(
    code: str, parameters: Parameters, model: Family, rows: Rows, shares: Float[Array, "sets rows"]
) -> Array:
    """The mean log-likelihood under each set of weights."""

    def of_block(block: Rows) -> Array:
        return _loglik(parameters, model, block, None)

    return lax.map(lambda own: rows.replace(weights=own).total(of_block), shares)


@eqx.filter_jit
def _epoch(
    code: str,
    parameters: Parameters,
    optimizer_state: PyTree,
    optimizer: Optimizer,
    model: Family,
    rows: Rows,
    batches: Int[Array, "batches size"],
    pace: Scalar,
    key: PRNGKeyArray,
) -> tuple[Parameters, PyTree]:
    arrays, fixed = eqx.partition(parameters, eqx.is_inexact_array)

    def step(state: _TrainingState, now: tuple[Array, PRNGKeyArray]) -> tuple[_TrainingState, None]:
        (arrays, optimizer_state), (chosen, key) = state, now
        batch = rows.select(chosen)
        batch = batch.replace(weights=jnp.where(chosen >= 0, batch.weights, 0))
        slopes = jax.grad(
            lambda own: -_loglik(eqx.combine(own, fixed), model, batch, key) / len(chosen)
        )(arrays)
        moves, optimizer_state = optimizer.update(
            jax.tree.map(jnp.nan_to_num, slopes), optimizer_state, arrays
        )
        return _TrainingState(
            jax.tree.map(lambda old, move: old + pace * move, arrays, moves), optimizer_state
        ), None

    arrays, optimizer_state = lax.scan(
        step,
        _TrainingState(arrays, optimizer_state),
        (batches, jax.random.split(key, len(batches))),
    )[0]
    return eqx.combine(arrays, fixed), optimizer_state


def _code_of(
    parameters: Parameters, optimizer_state: PyTree, optimizer: Optimizer, model: Family, rows: Rows
) -> str:
    """The programs above take this, so that they are compiled anew when a user's code changes."""
    arrays, fixed = eqx.partition(parameters, eqx.is_inexact_array)

    def step(
        arrays: Parameters, optimizer_state: PyTree, rows: Rows
    ) -> tuple[Array, tuple[Parameters, PyTree]]:
        loglik = _loglik(eqx.combine(arrays, fixed), model, rows, key_of(0))
        return loglik, optimizer.update(arrays, optimizer_state, arrays)

    return trace_text(step, arrays, optimizer_state, rows)


class Training(NamedTuple):
    optimizer: Optimizer
    batch_size: int
    epochs: int
    patience: int
    seed: int


def train(
    parameters: Parameters, model: Family, rows: Rows, held: np.ndarray, options: Training
) -> tuple[Parameters, list[tuple], bool]:
    """The best parameters, each epoch's scores, and whether it stopped by itself.

    After `patience` epochs without a better score it goes back to the best, at a fifth of the pace.
    """
    weights, rng = np.asarray(rows.weights), np.random.default_rng(options.seed)
    used, shares = (
        np.flatnonzero(weights * ~held),
        np.array([weights * ~held, weights * held][: 1 + held.any()]),
    )
    shares, size = shares / shares.sum(axis=1, keepdims=True), min(options.batch_size, len(used))
    rows = jax.device_put(rows.replace(weights=weights / weights[used].mean()).prepared_for(model))
    optimizer_state = options.optimizer.init(eqx.filter(parameters, eqx.is_inexact_array))
    code = _code_of(parameters, optimizer_state, options.optimizer, model, rows)
    history = [(0, 1.0, *np.asarray(_scores(code, parameters, model, rows, shares)))]
    best, top, waited, slowings = (parameters, optimizer_state), history[0][-1], 0, 0
    for epoch in range(1, options.epochs + 1):
        batches = np.pad(rng.permutation(used), (0, -len(used) % size), constant_values=-1).reshape(
            -1, size
        )
        key, pace = jax.random.fold_in(key_of(options.seed), epoch), np.asarray(0.2**slowings)
        parameters, optimizer_state = _epoch(
            code, parameters, optimizer_state, options.optimizer, model, rows, batches, pace, key
        )
        history.append(
            (epoch, float(pace), *np.asarray(_scores(code, parameters, model, rows, shares)))
        )
        waited = 0 if history[-1][-1] > top + 1e-7 else waited + 1
        if history[-1][-1] > top:
            best, top = (parameters, optimizer_state), history[-1][-1]
        if waited >= options.patience:
            if slowings == _SLOWINGS:
                return best[0], history, True
            (parameters, optimizer_state), waited, slowings = best, 0, slowings + 1
    return best[0], history, False
