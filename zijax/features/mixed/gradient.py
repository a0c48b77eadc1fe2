"""The gradient of the integral over random effects in closed form, for the host.

Autodiff would take seconds to compile it. All of this also runs with a complex step in the
coefficients, which gives the Hessian. "By x" names the log-likelihood's derivative by x.

A rule gives its derivatives with the mode and the precision there held fixed, and those by the
mode and by the precision. The chain rule through these two is the same for every rule.
"""

from typing import NamedTuple

from jaxtyping import Inexact

from zijax.features.mixed.expansion import Expansion, NormalApproximation, symmetric
from zijax.features.mixed.field import Factorization
from zijax.features.mixed.nodes import Placement, times
from zijax.features.mixed.precision import Effects, mixed
from zijax.numerics.arrays import moved
from zijax.numerics.groups import look_up, sum_by
from zijax.numerics.library import xp
from zijax.numerics.types import Array
from zijax.solvers.taylor import Taylor


class Partials(NamedTuple):
    """What a rule of integration gives."""

    value: Inexact[Array, " units"]
    by_eta: Inexact[Array, "parts rows"]
    by_root: Inexact[Array, "effects effects rows_or_units"]
    by_mode: Effects
    by_precision: Inexact[Array, "effects effects rows"]
    """Between the effects of each row."""


class Gradient(NamedTuple):
    value: Inexact[Array, " units"]
    by_eta: Inexact[Array, "parts rows"]
    by_root: Inexact[Array, "effects effects"]
    """The blocks' roots lie on its diagonal, in the order of elimination."""
    by_priors: dict[int, Inexact[Array, " parameters"]]
    """For the links whose levels are related."""


def _of_rows(found: NormalApproximation, effects: Effects) -> Inexact[Array, "effects rows"]:
    pairs = zip(effects, found.field.links, strict=True)
    return xp.concatenate([look_up(own, link.codes) for own, link in pairs])


def _through_slopes(found: NormalApproximation, by_random: Array) -> Inexact[Array, "effects ..."]:
    """From derivatives by the random parts' predictors, those by each row's effects."""
    links = found.field.links
    return xp.array(
        [z * by_random[k] for link in links for z, k in zip(link.slopes, link.places, strict=True)]
    )


def _of_laplace(
    found: NormalApproximation, factor: Factorization, first: Array, places: list[int]
) -> Partials:
    by_root = _through_slopes(found, first[places])[:, None] * _of_rows(found, found.mode)
    by_precision = -found.field.covariances_by_row(factor) / 2
    return Partials(found.laplace(factor), first, by_root, found.field.zeros(), by_precision)


class NodeSums:
    """The rows' log-densities at the nodes, summed over each group once for all the steps."""

    value: Inexact[Array, "nodes groups"]
    first: Inexact[Array, "effects nodes groups"]
    """By the effects before they are standardized."""
    second: Inexact[Array, "effects effects nodes groups"]
    by_eta: Inexact[Array, "parts 1+effects nodes rows"]
    """Of each row's terms in `value` and in `first`."""

    def __init__(
        self, found: NormalApproximation, places: list[int], rule: tuple, at_nodes: Taylor
    ):
        (link,), first, second = found.field.links, *map(xp.array, at_nodes[1:])
        across = _through_slopes(found, second[places]).swapaxes(0, 1)
        by_row = at_nodes.value, *(_through_slopes(found, v[places]) for v in (first, across))
        self.points, self.log_weights = rule
        self.value, self.first, self.second = (sum_by(v, link.codes, link.shape[1]) for v in by_row)
        self.by_eta = xp.concatenate([first[:, None], across], axis=1)
        shares = look_up(
            self._shares(self.value, self._effects(Placement.of(found))[0])[0], link.codes
        )
        self.mean_first = xp.einsum("qr,aqr->ar", shares, first)
        self.mean_second = xp.einsum("qr,abqr->abr", shares, second)

    def _effects(self, placed: Placement) -> tuple[Inexact[Array, "effects nodes groups"], Array]:
        """With the matrices that spread them."""
        axes = xp.eye(len(placed.mode))[..., None]
        spread = xp.stack([placed.factor.spread([axis])[0] for axis in axes], axis=1)
        return placed.mode[:, None] + self.points @ spread, spread

    def _shares(self, value: Array, effects: Array) -> tuple[Inexact[Array, "nodes groups"], Array]:
        """Each node's share of its group's sum, and the log of that sum."""
        heights = value - xp.sum(effects**2, axis=0) / 2 + self.log_weights[:, None]
        terms = xp.exp(heights - (top := heights.real.max(axis=0)))
        return terms / terms.sum(axis=0), top + xp.log(terms.sum(axis=0))

    def partials(self, found: NormalApproximation, eta: Inexact[Array, "parts rows"]) -> Partials:
        (link,), placed = found.field.links, Placement.of(found)
        (effects, spread), axes = self._effects(placed), xp.eye(link.shape[0])[..., None]
        value, first = self.value, self.first
        if stepped := xp.iscomplexobj(effects):
            steps = mixed(link.root, effects).imag
            sums = xp.zeros((1 + len(steps), *value.shape))
            for terms, step in zip(self.by_eta, eta.imag, strict=True):
                sums += sum_by(terms * step, link.codes, link.shape[1]) if step.any() else 0
            value = value + 1j * (sums[0] + xp.sum(first * steps, axis=0))
            first = first + 1j * (sums[1:] + xp.sum(self.second * steps, axis=1))
        (shares, log_total), by_eta = self._shares(value, effects), self.mean_first
        if stepped:
            changes = look_up(xp.concatenate([[shares.imag], shares.real * steps]), link.codes)
            direct = xp.sum(self.mean_second * eta.imag, axis=1)
            by_eta = by_eta + 1j * (direct + xp.einsum("kqr,akqr->ar", changes, self.by_eta))

        by_effects = shares * (mixed(link.root.T, first) - effects)
        # The derivative of a Cholesky factor: Murray (2016). The identity is its determinant's.
        inner = times(spread.swapaxes(0, 1), self.points.T @ by_effects) + axes
        upper = xp.triu(xp.ones(len(axes)))[..., None] - axes / 2
        by_floored = -times(times(spread, upper * inner), spread.swapaxes(0, 1))
        return Partials(
            log_total - placed.factor.log_sizes[0] / 2,
            by_eta,
            xp.einsum("iqg,jqg->ijg", shares * first, effects),
            [by_effects.sum(axis=1)],
            look_up(placed.by_precision((by_floored + by_floored.swapaxes(0, 1)) / 2), link.codes),
        )


def gradient(
    expansion: Expansion, found: NormalApproximation, nodes: NodeSums | None, copies: Array
) -> Gradient:
    """Of the sum over the units, each of which counts as often as its `copies` say."""
    field, parts, random = found.field, expansion.parts, expansion.random
    places = [parts.index(part) for part in random]
    factor = field.factor_near(expansion.factor, found.curvatures)
    shifted, by_row = moved(found.eta, random, field.shift(found.mode)), copies[field.units[0]]
    first = expansion.local.slopes_at(parts, shifted)
    second = xp.array([score.slopes_at(parts, shifted) for score in expansion.scores])
    third = symmetric({k: bend.slopes_at(parts, shifted) for k, bend in expansion.bends.items()})
    if nodes is None:
        rule = _of_laplace(found, factor, first, places)
    else:
        rule = nodes.partials(found, xp.array(xp.broadcast_arrays(*map(found.eta.get, parts))))

    # The precision depends on the predictors through the rows' curvatures, and on the roots.
    loadings = field.loadings
    loaded = xp.einsum("epr,efr->pfr", loadings, rule.by_precision)
    by_curvatures = xp.einsum("pfr,fqr->pqr", loaded, loadings)
    by_eta = -xp.einsum("pqr,pqar->ar", by_curvatures, xp.array(third))
    by_loadings = 2 * xp.einsum("pqr,qfr->pfr", xp.array(found.curvatures), loaded)

    # The mode keeps the log posterior's gradient at zero, which gives its derivatives.
    pulled = field.gradient(field.zeros(), by_eta[places])
    adjoint = factor.solve([a + b for a, b in zip(rule.by_mode, pulled, strict=True)])
    by_eta = by_eta + xp.einsum("pr,par->ar", xp.array(field.shift(adjoint)), second)
    by_loadings = by_loadings + by_eta[places, None] * _of_rows(found, found.mode)
    by_loadings = by_loadings + first[places, None] * _of_rows(found, adjoint)

    by_root = _through_slopes(found, by_loadings) @ by_row
    by_root = by_root + rule.by_root @ (by_row if nodes is None else copies)
    by_priors = field.by_priors(factor, found.mode, adjoint, copies)
    return Gradient(rule.value, by_row * (rule.by_eta + by_eta), by_root, by_priors)
