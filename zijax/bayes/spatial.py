"""Conditional autoregressive effects of areas, in one part or two, and perhaps over time."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from numpyro import distributions

from zijax.bayes.coefficients import StartingValues
from zijax.bayes.components import Component, LevelDraws, ModelAddition, RowPlacement
from zijax.bayes.fields import Graph
from zijax.bayes.priors import Hyperparameter, Scalar, Vector, correlation_hyper, scale_hyper
from zijax.errors import DataError, ModelError, check_choice, check_flag, suggestion
from zijax.formula.adjacency import Adjacency, AdjacencyLike, read_adjacency
from zijax.formula.columns import Factor, as_factor, is_missing
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Predictors
from zijax.numerics.groups import Codes, look_up, sum_by
from zijax.numerics.module import static
from zijax.numerics.types import Array
from zijax.parallel.memory import require_memory
from zijax.problem.problem import Problem
from zijax.problem.structure import effect_label
from zijax.results.archive import Stored

Surfaces = Float[Array, "times areas"]


class _FieldParameters(NamedTuple):
    """The hypers of one part's field."""

    sd: Scalar
    shape: Scalar | float
    """A proper CAR's ρ, or the spatial share of BYM2's variance."""
    memory: Scalar | float
    """The autocorrelation from one time to the next."""


class Areas(Component[Array, Codes, list[Surfaces], Array]):
    """Its effects are standardized, by part, layer, time and area. BYM2's second layer is noise."""

    graph: Graph
    parts: tuple[str, ...] = static()
    kind: str = static()
    correlated: bool = static()
    times: int = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.parts), 1 + (self.kind == "bym2"), self.times, len(self.graph.degrees)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def _read(self, hypers: Vector) -> tuple[list[_FieldParameters], Float[Array, "parts parts"]]:
        """Each part's, and the matrix that mixes their fields."""
        values, count = iter(hypers), len(self.parts)
        spreads = [next(values) for _ in self.parts]
        shapes, memories = (
            [next(values) if present else 0.0 for _ in range(1 if self.correlated else count)]
            * (count if self.correlated else 1)
            for present in (self.kind != "icar", self.times > 1)
        )
        mixing = jnp.diag(jnp.array(spreads))
        if self.correlated:
            link = next(values)
            mixing = mixing @ jnp.array([[1, 0], [link, jnp.sqrt(1 - link**2)]])
        return list(map(_FieldParameters, jnp.diagonal(mixing), shapes, memories)), mixing

    def _loadings(self, own: _FieldParameters) -> list[Scalar | float]:
        return [jnp.sqrt(own.shape), jnp.sqrt(1 - own.shape)] if self.kind == "bym2" else [1.0]

    def tune(self, context: Codes, curvatures: Predictors) -> list[Surfaces]:
        cells = self.times * self.shape[-1]
        return [sum_by(curvatures[p], context, cells).reshape(self.shape[2:]) for p in self.parts]

    def _one_part(self, own: _FieldParameters, raw: Array, data: Surfaces) -> tuple[Array, Scalar]:
        graph, loadings = self.graph, [own.sd * loading for loading in self._loadings(own)]
        fresh, tightness = 1 - own.memory**2, (1 + own.memory**2) / (1 - own.memory**2)

        def innovations(field: Surfaces) -> Surfaces:
            return (
                jnp.asarray(field)
                .at[1:]
                .set((field[1:] - own.memory * field[:-1]) / jnp.sqrt(fresh))
            )

        noisy = tightness + loadings[-1] ** 2 * data if self.kind == "bym2" else tightness
        precision = tightness * (graph.diagonal + loadings[0] ** 2 * data / noisy)
        loose = raw[0] / jnp.sqrt(precision)
        layers = [graph.centred(loose)]
        total = (
            graph.log_density(innovations(layers[0]), own.shape) - jnp.sum(jnp.log(precision)) / 2
        )
        rank = graph.rank
        if self.kind != "car":  # the regions' means do nothing, and get a normal that suits `raw`
            firm = graph.means(precision)
            terms = jnp.log(firm) - firm * graph.sizes * graph.means(loose) ** 2
            total += jnp.sum((graph.sizes > 1) * terms) / 2
        if self.kind == "bym2":
            pull = loadings[0] * loadings[1] * data * layers[0] / noisy
            layers.append(raw[1] / jnp.sqrt(noisy) - pull)
            total -= jnp.sum(innovations(layers[1]) ** 2 + jnp.log(noisy)) / 2
            rank += len(graph.degrees)
        return jnp.stack(layers), total - (self.times - 1) * rank * jnp.log(fresh) / 2

    def realize(self, hypers: Vector, raw: Vector, tuning: list[Surfaces]) -> tuple[Array, Scalar]:
        found = list(map(self._one_part, self._read(hypers)[0], raw.reshape(self.shape), tuning))
        return jnp.stack([layers for layers, _ in found]), jnp.asarray(
            sum(total for _, total in found)
        )

    def _draw_forward(
        self, key: PRNGKeyArray, hypers: Vector, last: Array | None, count: int
    ) -> Array:
        """The effects of `count` times after `last`, or from the stationary law."""
        found = []
        for k, own in enumerate(self._read(hypers)[0]):
            keys = jax.random.split(jax.random.fold_in(key, k))
            smooth = self.graph.draw(keys[0], own.shape, count + 1)
            noise = jnp.stack([smooth, jax.random.normal(keys[1], smooth.shape)], 1)[
                :, : self.shape[1]
            ]

            def step(
                before: Array, new: Array, memory: Scalar | float = own.memory
            ) -> tuple[Array, Array]:
                return 2 * (memory * before + jnp.sqrt(1 - memory**2) * new,)

            found.append(jax.lax.scan(step, noise[0] if last is None else last[k], noise[1:])[1])
        return jnp.stack(found).swapaxes(1, 2)

    def draw(self, key: PRNGKeyArray, hypers: Vector) -> Array:
        return self._draw_forward(key, hypers, None, self.times)

    def extend(self, key: PRNGKeyArray, hypers: Vector, effects: Array, extension: Array) -> Array:
        if not len(extension):
            return effects
        later = self._draw_forward(key, hypers, effects[:, :, -1], len(extension))
        return jnp.concatenate([effects, later], axis=2)

    def surfaces(self, hypers: Vector, effects: Array) -> Float[Array, "parts cells"]:
        each, mixing = self._read(hypers)
        fields = [
            sum(
                loading * layer.ravel()
                for loading, layer in zip(self._loadings(own), layers, strict=True)
            )
            for own, layers in zip(each, effects, strict=True)
        ]
        return mixing @ jnp.array(fields)

    def apply(
        self, eta: Predictors, hypers: Vector, effects: Array, context: Codes, coef: Coefficients
    ) -> Predictors:
        shifts = zip(self.parts, self.surfaces(hypers, effects), strict=True)
        return {**eta, **{part: eta[part] + look_up(own, context) for part, own in shifts}}


class Spatial(ModelAddition[Areas, np.ndarray]):
    """A random effect for each area, which resembles those of its neighbours.

    Args:
        area: the column of each row's area.
        adjacency: a symmetric matrix, sparse or not; pairs of neighbours; or libpysal weights.
        kind: "car", of precision (D - ρW) / sd² with 0 < ρ < 1; "icar", the intrinsic field,
            scaled to a typical variance of sd²; or "bym2", which is
            sd (√share × icar + √(1 - share) × noise).
        parts: those that get an effect.
        correlated: whether two parts' effects are. They then share ρ, the share and the memory.
        time: a column of whole numbers. The fields then follow a stationary AR(1) over time.
        areas: the labels of a matrix's rows, by default 0, 1, ...; for pairs, all the areas.
    """

    _stored_name = "Spatial"

    def __init__(
        self,
        area: str,
        adjacency: AdjacencyLike,
        kind: str = "bym2",
        *,
        parts: str | Iterable[str] = "main",
        correlated: bool = False,
        time: str | None = None,
        areas: Iterable[object] | None = None,
    ):
        check_choice("kind", kind, ("car", "icar", "bym2"))
        check_flag("correlated", correlated)
        self._parts = (parts,) if isinstance(parts, str) else tuple(dict.fromkeys(parts))
        if not self._parts or (correlated and len(self._parts) != 2):
            raise ModelError("Spatial needs a part, and with correlated=True two of them.")
        if not isinstance(area, str) or not isinstance(time, str | None):
            raise ModelError("Spatial's area and time are the names of columns.")
        self._area, self._kind, self._correlated, self._time = area, kind, correlated, time
        self._adjacency = read_adjacency(adjacency, areas)

    @property
    def columns(self) -> list[str]:
        return [self._area, *filter(None, [self._time])]

    def _first_time(self, problem: Problem) -> float:
        assert self._time is not None
        fitted = problem.columns[self._time]
        assert not isinstance(fitted, Factor)
        return np.min(fitted)

    def _steps(self, problem: Problem, columns: Mapping) -> np.ndarray:
        """Each row's time, counted from the first fitted one."""
        if self._time is None:
            return np.zeros(1, int)
        if isinstance(time := columns[self._time], Factor) or np.any(time % 1):
            raise DataError(f"The time {self._time!r} must be whole numbers.")
        if np.any(time < (first := self._first_time(problem))):
            raise DataError(
                f"The time {self._time!r} is {time.min():g}, before the first fitted one."
            )
        return (time - first).astype(int)

    def bind(self, problem: Problem) -> Areas:
        for part in self._parts:
            check_choice("Spatial's part", part, problem.law.parts)
        times = int(self._steps(problem, problem.columns).max()) + 1
        if self._time is not None and times == 1:
            raise DataError(f"The time {self._time!r} has a single value. Leave time= out.")
        require_memory(
            4000 * times * len(self._adjacency.areas),
            f"{times:,} times of each area",
            "Count the times in steps of 1.",
        )
        graph = Graph.of(self._adjacency, intrinsic=self._kind != "car")
        return Areas(graph, self._parts, self._kind, self._correlated, times)

    def hypers(
        self, problem: Problem, component: Areas, start: StartingValues
    ) -> list[Hyperparameter]:
        def label(name: str, part: str = "main") -> tuple[str, str]:
            return "spatial", effect_label(part, name)

        owners = ["main"] if self._correlated else self._parts
        found = [
            scale_hyper(label("sd", part), start.unit_of(problem, part)) for part in self._parts
        ]
        if self._kind != "icar":
            name = "rho" if self._kind == "car" else "share"
            found += [
                Hyperparameter(label(name, p), distributions.Beta(1.0, 1.0), 0.6, (0, 1))
                for p in owners
            ]
        found += [correlation_hyper(label("memory", p), 1.0) for p in owners if self._time]
        return found + [correlation_hyper(label("cor"))] * self._correlated

    def locate(
        self, problem: Problem, component: Areas, rows: Rows, columns: Mapping, new: bool
    ) -> RowPlacement:
        given, labels = as_factor(columns[self._area]), self._adjacency.areas
        if (unknown := is_missing(areas := given.recoded(labels))).any():
            name = given.levels[given.codes[np.argmax(unknown)]]
            raise DataError(
                f"The area {name!r} of {self._area!r} is not in the adjacency. "
                f"{suggestion(name, labels)} An island must be among its areas too."
            )
        steps = self._steps(problem, columns)
        later = np.zeros(max(0, steps.max() + 1 - component.times))
        return RowPlacement(steps * len(labels) + areas.codes, later if new else None)

    def levels(
        self, problem: Problem, component: Areas, hypers: np.ndarray, effects: np.ndarray
    ) -> Iterator[LevelDraws]:
        labels = list(self._adjacency.areas)
        if self._time is not None:
            first = int(self._first_time(problem))
            labels = [f"{area}:{first + t}" for t in range(component.times) for area in labels]
        with jax.enable_x64(True):
            surfaces = np.asarray(jax.jit(jax.vmap(component.surfaces))(hypers, effects))
        for k, part in enumerate(self._parts):
            yield LevelDraws(
                ":".join(self.columns), effect_label(part, "spatial"), labels, surfaces[:, k]
            )

    def stored(self) -> Stored:
        options = {"parts": self._parts, "correlated": self._correlated, "time": self._time}
        adjacency = [self._adjacency.areas, self._adjacency.ends, self._adjacency.weights]
        return {"area": self._area, "adjacency": adjacency, "kind": self._kind} | options

    @classmethod
    def restored(cls, stored: Stored) -> "Spatial":
        areas, ends, weights = stored["adjacency"]
        return cls(
            area=stored["area"],
            adjacency=Adjacency(areas=tuple(areas), ends=ends, weights=weights),
            kind=stored["kind"],
            parts=stored["parts"],
            correlated=stored["correlated"],
            time=stored["time"],
        )
