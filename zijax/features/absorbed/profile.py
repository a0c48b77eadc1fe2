"""The likelihood of the coefficients, with the fixed effects at their best for each value.

Newton's method finds the effects. Their derivatives by the coefficients give the gradient and the
information of that profile, and predict the effects at the next coefficients.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from zijax.families import Family
from zijax.families.kernels import Unprepared
from zijax.features.absorbed.design import EffectDesign, Effects
from zijax.features.absorbed.limits import find_limits, with_effects
from zijax.features.absorbed.system import EffectSystem, least_squares
from zijax.formula.columns import Numbers
from zijax.models.rows import Coefficients, Rows
from zijax.solvers.derivatives import Quadratic, column_sums, cross_product
from zijax.solvers.likelihood import typical_weight
from zijax.solvers.row_derivatives import density_derivatives

_ROWS_AT_ONCE = 2**19
_MOST_STEPS = 500
_LEAST_GAIN = 1e-9
_STEEP = 10.0
_ROUGH = 1e-2
"""The share of a step's gain that the effects may leave, while the coefficients still move."""

Sensitivity = Float[np.ndarray, "effects coefficients"]
"""Minus the derivatives of the best effects by the coefficients."""


class AtEffects(NamedTuple):
    """The log-likelihood, and each row's weighted derivatives by the predictors."""

    effects: Effects
    value: float
    scores: dict[str, Numbers]
    weights: dict[tuple[str, str], Numbers]


class _BestEffects(NamedTuple):
    coef: Coefficients
    value: float
    effects: Effects
    sensitivity: Sensitivity


class EffectProfile:
    """Of some prepared rows. It remembers its best point, from which the next search starts.

    The main part's predictor and effects are counted in `unit`.
    """

    def __init__(self, law: Family, design: EffectDesign, rows: Rows, unit: float):
        self.law, self.design, self.rows, self.y = law, design, rows, np.asarray(rows.response.y)
        self.units = dict.fromkeys(law.parts, 1.0) | {"main": unit}
        self.limits = find_limits(law, design, rows, self.y)
        self._far = {
            part: np.where(signs == 0, 0, np.where(signs < 0, -np.inf, np.inf))
            for part, signs in self.limits.rows.items()
            if signs.any()
        }
        self._is_weighted = bool(np.any(rows.weights != 1))
        self._least_gain = _LEAST_GAIN * float(typical_weight(rows))
        self._best: _BestEffects | None = None

    def added(self, effects: Effects) -> dict[str, Numbers]:
        """What these effects add to the law's predictors."""
        found = self.design.combine(effects)
        return {
            part: self.units[part] * own + self._far.get(part, 0) for part, own in found.items()
        }

    def added_at_best(self) -> dict[str, Numbers]:
        return {} if self._best is None else self.added(self._best.effects)

    def _linear(self, coef: Coefficients) -> dict[str, Numbers]:
        eta = {name: np.asarray(own) for name, own in self.rows.predictors(self.law, coef).items()}
        return eta | {"main": self.units["main"] * eta["main"]}

    def at(self, linear: Mapping[str, Numbers], effects: Effects) -> AtEffects:
        law, size, eta = self.law, self.rows.size, dict(linear)
        for part, own in self.design.combine(effects).items():
            own *= self.units[part]
            eta[part] = np.add(own, linear[part], out=own)
            if part in self._far:
                eta[part] = np.asarray(with_effects(law.link_of(part), own, self._far[part]))
        pairs = [(a, b) for k, b in enumerate(law.parts) for a in law.parts[: k + 1]]
        factors = [self.units[part] for part in law.parts]
        factors += [-self.units[a] * self.units[b] for a, b in pairs]
        lines, value = np.empty((len(factors), size)), 0.0
        ends = np.linspace(0, size, 1 - (-size // _ROWS_AT_ONCE), dtype=int)
        for run in map(slice, ends[:-1], ends[1:]):
            given = {name: own[run] if own.ndim else own for name, own in eta.items()}
            found = density_derivatives(law, Unprepared(self.y[run]), given)
            weigh = self.rows.select(run).weigh if self._is_weighted else np.asarray
            derivatives = [found.first[p] for p in law.parts] + [found.second[p] for p in pairs]
            for line, factor, derivative in zip(lines, factors, derivatives, strict=True):
                np.multiply(weigh(np.asarray(derivative)), factor, out=line[run])
            value += float(np.sum(weigh(found.value)))
        for line, moved in zip(lines, [*zip(law.parts), *pairs], strict=True):
            for part in self._far.keys() & moved:
                line[self.limits.rows[part] != 0] = 0
        weights = dict(zip(pairs, lines[len(law.parts) :], strict=True))
        weights |= {(b, a): own for (a, b), own in weights.items()}
        return AtEffects(effects, value, dict(zip(law.parts, lines, strict=False)), weights)

    def _first_effects(self, linear: Mapping[str, Numbers]) -> Effects:
        """By least squares, from the law's rough predictors."""
        rows, weights, sums = self.rows, {}, {}
        guesses = self.law.guess(self.y, rows.weights, rows.offsets)
        for part in self.design.parts:
            weights[part] = np.asarray(guesses[part].weights) * self.limits.free[part]
            gaps = (np.asarray(guesses[part].target) - linear[part]) / self.units[part]
            sums[part] = weights[part] * np.where(weights[part] > 0, gaps, 0)
        return least_squares(self.design, weights).solve(self.design.sums(sums), 1e-2)

    def _start(self, coef: Coefficients, linear: Mapping[str, Numbers]) -> AtEffects:
        if (best := self._best) is not None:
            predicted = self.at(linear, best.effects - best.sensitivity @ (coef - best.coef))
            if np.isfinite(predicted.value):
                return predicted
        return self.at(linear, self._first_effects(linear))

    def _pull(self, gradient: Effects, effects: Effects) -> Effects:
        """What shortens a step. A slope on its way to infinity may take ever longer ones."""
        design, pull = self.design, gradient.copy()
        for factor, own, values in zip(
            design.factors, design.by_factor(pull), design.by_factor(effects), strict=True
        ):
            if places := [k for k, slope in enumerate(factor.slopes) if slope is not None]:
                own /= np.maximum(1, np.abs(values[places]).max(axis=0) / _STEEP)
        return pull

    def climb(
        self, coef: Coefficients, share: float = 0
    ) -> tuple[AtEffects, EffectSystem, Effects] | None:
        """The best effects, with their information and Newton's next step. None on a failure.

        It may leave such a `share` of the gain since the best point so far.
        """
        linear = self._linear(coef)
        point = self._start(coef, linear)
        before = point.value if self._best is None else self._best.value
        for _ in range(_MOST_STEPS):
            gradient = self.design.sums(point.scores)
            if not (np.isfinite(point.value) and np.isfinite(gradient).all()):
                return None
            system = EffectSystem(self.design, point.weights, self._pull(gradient, point.effects))
            step = system.solve(gradient, 1e-3)
            if not np.isfinite(gain := gradient @ step / 2):
                return None
            if gain < max(self._least_gain, share * abs(point.value - before)):
                return point, system, step
            effects, least = point.effects, point.value - 1e-13 * abs(point.value)
            del point, system  # they are most of the memory in use
            for halvings in range(41):
                point = self.at(linear, effects + step / 2**halvings)
                if point.value >= least - 0.1 * self._least_gain:
                    break
        return None

    def _columns(self) -> list[tuple[str, Numbers]]:
        designs = {part: self.rows.designs[part] for part in self.law.parts}
        ones = np.ones((1, 1))
        return [
            (p, x) for p, own in designs.items() for x in (ones if own is None else np.asarray(own))
        ]

    def _shared(self, point: AtEffects) -> Sensitivity:
        """The information between the effects and the coefficients."""
        sums = [
            self.design.sums({own: point.weights[own, part] * x for own in self.design.parts})
            for part, x in self._columns()
        ]
        return np.stack(sums, axis=1)

    def expansion(self, coef: Coefficients) -> Quadratic:
        if (found := self.climb(coef, _ROUGH)) is None:
            return Quadratic(np.asarray(np.nan), np.nan * coef, np.nan * np.outer(coef, coef))
        (point, system, step), designs, parts = found, self.rows.designs, self.law.parts
        shared = self._shared(point)
        sensitivity = system.solve(shared, 1e-5)
        # In this form, the error of the sensitivity enters only squared.
        explained = sensitivity.T @ (2 * shared - system.times(sensitivity))
        information = np.block(
            [
                [cross_product(designs[a], point.weights[a, b], designs[b]) for b in parts]
                for a in parts
            ]
        )
        gradient = np.concatenate([column_sums(designs[p], point.scores[p]) for p in parts])
        gradient -= sensitivity.T @ self.design.sums(point.scores)
        if (self._best is None or point.value >= self._best.value) and np.isfinite(explained).all():
            self._best = _BestEffects(coef, point.value, point.effects + step, sensitivity)
        information -= (explained + explained.T) / 2
        return Quadratic(np.asarray(point.value), gradient, information)

    def row_scores(self, point: AtEffects) -> Float[np.ndarray, "coefficients rows"]:
        """The derivatives of each row's weighted log-likelihood, as the effects follow along."""
        sensitivity = EffectSystem(self.design, point.weights).solve(self._shared(point), 1e-10)
        found = np.empty((sensitivity.shape[1], self.rows.size))
        for line, (part, x), own in zip(found, self._columns(), sensitivity.T, strict=True):
            line[:] = point.scores[part] * x
            for moved, rate in self.design.combine(own).items():
                line -= point.scores[moved] * rate
        return found
