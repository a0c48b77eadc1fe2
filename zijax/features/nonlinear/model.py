"""A law whose predictors are expressions in others, each of which is linear in its coefficients."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import combinations_with_replacement

from jaxtyping import Float

from zijax.compilation.host import on_host
from zijax.families.base import Family, Guess
from zijax.features.nonlinear.expressions import Expressions
from zijax.features.nonlinear.reading import MAIN
from zijax.inference.rowwise import ReparameterizedRowwise
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Mask, Predictors, Values, epsilon
from zijax.numerics.library import xp
from zijax.numerics.linear import solve_positive
from zijax.numerics.module import static
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Quadratic, column_sums, cross_product, sum_rows
from zijax.solvers.maximum import Maximum
from zijax.solvers.row_derivatives import RowDerivatives, density_derivatives, log_densities

Rates = dict[str, dict[str, Values | float]]
"""For each linear predictor, the slopes of those of the law that it moves."""


class NonlinearModel(ReparameterizedRowwise):
    """Each parameter is a part of its own.

    The chain rule joins the expressions' kernel to the law's, so a new expression compiles only
    itself.
    """

    expressions: Expressions
    parameters: tuple[str, ...] = static()
    starts: tuple[float, ...]
    is_exact: bool = static(default=True)
    """If not, its Hessian leaves out the curvature of the expressions, as in Gauss-Newton."""

    name = "a nonlinear predictor"
    is_independent = True
    has_linear_predictors = False

    @property
    def own_parts(self) -> tuple[str, ...]:
        return self.parameters

    @property
    def moving_parts(self) -> tuple[str, ...]:
        return self.expressions.parts

    @property
    def approximation(self) -> "NonlinearModel | None":
        """Far from the maximum that curvature misleads, and it drives a fit along any ridge."""
        return replace(self, is_exact=False) if self.is_exact else None

    def meaning(self, part: str) -> str:
        return "a parameter" if part in self.parameters else self.family.meaning(part)

    def limit(self, part: str, rising: bool) -> str | None:
        if part not in self.parameters:
            return self.family.limit(part, rising)
        return "The data may suit a simpler curve, or the starting values may be too far off."

    def _added(self, eta: Predictors, values: Mapping[str, Values]) -> Predictors:
        others = {*self.parameters, *self.expressions.inputs}
        kept = {name: own for name, own in eta.items() if name not in others}
        return kept | {part: eta[part] + own for part, own in values.items()}

    def linearized(self, eta: Predictors) -> tuple[Predictors, Rates, dict[str, RowDerivatives]]:
        """The law's predictors, their slopes, and the derivatives of the expressions alone."""
        eta = self.unscaled(eta)
        found = self.expressions.derivatives(eta)
        rates: Rates = {part: {} if part in self.parameters else {part: 1.0} for part in self.parts}
        for part, own in found.items():
            for source, slope in own.first.items():
                rates[source][part] = slope
        return self._added(eta, {part: own.value for part, own in found.items()}), rates, found

    def inner(self, eta: Predictors) -> Predictors:
        if on_host():
            return self.linearized(eta)[0]
        eta, expressions = self.unscaled(eta), self.expressions
        return self._added(eta, {part: expressions.value(part, eta) for part in expressions.parts})

    def at_edge(self, eta: Predictors) -> dict[str, Mask]:
        return self.family.at_edge(self.inner(eta))

    def guess(self, y: Values, weights: Values, known: Predictors) -> dict[str, Guess]:
        guesses = super().guess(y, weights, known)
        if MAIN not in self.moving_parts or (refine := guesses[MAIN].refine) is None:
            return guesses
        begin = dict.fromkeys(self.parts, 0.0) | dict(
            zip(self.parameters, self.starts, strict=True)
        )

        def refined(offset: Values) -> dict[str, Guess]:
            inputs = {name: known[name] for name in self.expressions.inputs}
            eta = {name: own + xp.zeros_like(weights) for name, own in begin.items()}
            return refine(self.inner(eta | inputs | {MAIN: offset})[MAIN])

        return guesses | {MAIN: guesses[MAIN]._replace(refine=refined)}

    def origin(self, rows: Rows) -> Coefficients:
        """Those that give each parameter its starting value, as nearly as its formula can."""
        coef, spans = super().origin(rows), rows.spans(self)
        for part, start in zip(self.parameters, self.starts, strict=True):
            design, span = rows.designs[part], spans[part]
            if span.stop > span.start:
                gram = cross_product(design, rows.weights, design)
                sizes = xp.diagonal(gram)
                gram = gram + xp.diag(xp.where(sizes > 0, epsilon(gram) ** 0.75 * sizes, 1))
                found = solve_positive(gram, start * column_sums(design, rows.weights))
                coef = xp.set_at(coef, span, found)
        return coef

    def chained(self, rows: Rows, coef: Coefficients) -> RowDerivatives:
        """Each prepared row's log-likelihood, with its derivatives by the linear predictors."""
        eta, rates, inner = self.linearized(rows.predictors(self, coef))
        value, slopes, bends = density_derivatives(self.family, rows.response, eta)
        units = dict.fromkeys(self.parts, 1.0) | {MAIN: self.unit}

        def either(second: Mapping[tuple[str, str], Values], a: str, b: str) -> Values | float:
            return second.get((a, b), second.get((b, a), 0.0))

        def bend(s: str, t: str) -> Values:
            moved = rates[s].items(), rates[t].items()
            outer = sum(either(bends, a, b) * u * v for a, u in moved[0] for b, v in moved[1])
            parts = inner.keys() & rates[s].keys() if self.is_exact else ()
            curved = (slopes[a] * either(inner[a].second, s, t) for a in sorted(parts))
            return units[s] * units[t] * sum(curved, outer + xp.zeros_like(value))

        first = through(slopes, rates)
        pairs = combinations_with_replacement(self.parts, 2)
        return RowDerivatives(
            value, {s: units[s] * first[s] for s in first}, {pair: bend(*pair) for pair in pairs}
        )

    def scores(self, rows: Rows, coef: Coefficients) -> Predictors:
        return self.chained(rows, coef).first

    def expansion(self, rows: Rows, coef: Coefficients, single: bool = False) -> Quadratic:
        return rows.total(_expansion, self, coef)

    def log_likelihood(self, rows: Rows, coef: Coefficients) -> Float[Array, ""]:
        return rows.total(_log_likelihood, self, coef)

    def estimate(
        self, rows: Rows, maximize: Callable[[Family, Rows], Maximum], max_steps: int
    ) -> Maximum:
        return maximize(self, rows)


def through(slopes: Predictors, rates: Rates) -> dict[str, Values]:
    """Slopes by the linear predictors, from those by the law's."""
    return {
        source: xp.asarray(sum(slopes[part] * rate for part, rate in own.items()))
        for source, own in rates.items()
    }


def _expansion(block: Rows, model: NonlinearModel, coef: Coefficients) -> Quadratic:
    value, first, second = model.chained(block, coef)
    gradient, hessian = sum_rows(block, first, second)
    return Quadratic(xp.sum(block.weigh(value)), gradient, -hessian)


def _log_likelihood(block: Rows, model: NonlinearModel, coef: Coefficients) -> Float[Array, ""]:
    eta = model.predictors(block, coef)
    return xp.sum(block.weigh(log_densities(model.family, block.response, eta)))
