"""Restricted maximum likelihood: Laplace's method integrates out the main coefficients too."""

import dataclasses
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial

import numpy as np
from jaxtyping import Float

from zijax.families.base import Family
from zijax.features.mixed.expansion import Expansion, NormalApproximation
from zijax.features.mixed.flat_field import FlatField, JoinedField, SchurFactor, with_main_first
from zijax.features.mixed.gradient import Gradient
from zijax.features.mixed.latent import Latent, LatentEstimator
from zijax.features.mixed.relation import Relation
from zijax.models.rows import Coefficients, Rows
from zijax.models.stacked import dense
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.complex_step import slopes_along
from zijax.numerics.groups import Codes
from zijax.numerics.library import block_diagonal
from zijax.numerics.types import Array
from zijax.solvers.derivatives import Quadratic
from zijax.solvers.estimate import in_own_units
from zijax.solvers.joint import ByPredictors
from zijax.solvers.likelihood import typical_weight
from zijax.solvers.maximum import Maximum
from zijax.solvers.status import reached_supremum


class RestrictedLatent(Latent):
    """Its likelihood is free of the main coefficients, which only start a search for the mode."""

    needs_host = True

    plain: Latent = dataclasses.field(kw_only=True)
    design: Float[np.ndarray, "columns rows"] = dataclasses.field(kw_only=True)

    @classmethod
    def of(cls, plain: Latent, rows: Rows) -> "RestrictedLatent":
        main = rows.designs["main"]
        design = np.ones((1, rows.size)) if main is None else np.asarray(dense(main))
        shared = {own.name: getattr(plain, own.name) for own in fields(Latent)}
        del shared["estimator"]
        return cls(**shared, plain=plain, design=design)

    @property
    def random_parts(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(["main", *self.plain.random_parts]))

    def in_unit(self, unit: Values) -> "RestrictedLatent":
        plain = self.plain.in_unit(unit)
        return replace(self, family=plain.family, unit=unit, plain=plain)

    def relation(self, rows: Rows, block: int) -> Relation | None:
        return self.plain.relation(rows, block)

    def units(self, rows: Rows) -> tuple[Codes, int]:
        return self.plain.units(rows)

    def without_effects(self, rows: Rows, coef: Coefficients) -> Predictors:
        return self.plain.without_effects(rows, coef)

    def _by_parameters(self, rows: Rows, coef: Coefficients, found: Gradient) -> list[Array]:
        return self.plain._by_parameters(rows, coef, found)

    def field(self, rows: Rows, coef: Coefficients) -> JoinedField:
        inner = self.plain.field(rows, coef)
        inner = inner if "main" in self.plain.random_parts else with_main_first(inner)
        return FlatField.beside(inner, self.design, self.copies(rows)).as_one_unit()

    def _posterior(
        self, rows: Rows, expansion: Expansion, coef: Coefficients
    ) -> NormalApproximation:
        """The units stay apart, so that each counts as often as a bootstrap drew it."""
        field, eta = self.field(rows, coef).apart, self.without_effects(rows, coef)
        return expansion.posterior(field, eta, order=int(np.iscomplexobj(coef)))

    def _rest(self, rows: Rows, coef: Coefficients) -> tuple[Rows, Coefficients]:
        """With the main predictor as an offset."""
        start = np.broadcast_to(rows.predictors(self, coef)["main"], rows.size)
        designs, offsets = rows.designs | {"main": self.design[:0]}, rows.offsets | {"main": start}
        return rows.replace(designs=designs, offsets=offsets), coef[len(self.design) :]

    def expansion(self, rows: Rows, coef: Coefficients, single: bool = False) -> Quadratic:
        """The main coefficients get a curvature and no slope, so that they stay where they are."""
        value, gradient, information = super().expansion(*self._rest(rows, coef))
        held = float(typical_weight(rows)) * np.eye(width := len(self.design))
        whole = block_diagonal(held, np.asarray(information))
        return Quadratic(value, np.pad(gradient, (width, 0)), whole)

    def at_joint_mode(self, rows: Rows, maximum: Maximum) -> Maximum:
        """With the main coefficients' mode, whose errors allow for those of all the others."""
        width, size = len(self.design), len(maximum.coef)
        own = ByPredictors.of(self, *self._rest(rows, maximum.coef))
        expansion = self.expand(prepared := own.rows.prepared_for(self), own.coef)
        assert isinstance(expansion.factor, SchurFactor)
        posterior = partial(self._posterior, prepared, expansion)
        shifts = slopes_along(lambda at: posterior(at).mode[-1][0], own.coef, own.jacobian)
        shifts = np.vstack([expansion.mode[-1], shifts])
        move, *slopes = np.linalg.lstsq(self.design.T, shifts.T, rcond=None)[0].T
        # Each column moves one of the other coefficients, and the mode with it.
        along, others = np.vstack([np.transpose(slopes), np.eye(size - width)]), slice(width, size)
        covariance, flat = (
            along @ matrix[others, others] @ along.T
            for matrix in (maximum.covariance, maximum.flat)
        )
        return replace(
            maximum,
            coef=maximum.coef + np.pad(move, (0, size - width)),
            covariance=covariance + np.pad(expansion.factor.covariance, (0, size - width)),
            flat=flat,
            drift=along @ np.asarray(maximum.drift)[others],
        )


class RestrictedEstimator(LatentEstimator):
    log_volume: float
    """Of a unit cube of the solver's main coefficients, in the user's."""

    def estimate(
        self, model: Latent, rows: Rows, maximize: Callable[[Family, Rows], Maximum]
    ) -> Maximum:
        restricted = RestrictedLatent.of(model, rows)
        found = maximize(restricted, rows)
        own, rows, units = in_own_units(restricted, rows)
        assert isinstance(own, RestrictedLatent)
        if reached_supremum(found.status):
            found = own.at_joint_mode(rows, found.in_units(1 / units)).in_units(units)
        return replace(found, loglik=found.loglik + self.log_volume + np.log(units).sum())
