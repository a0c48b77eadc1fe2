"""Hold a user's family to its own density, which is all that the fit itself has used of it."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from zijax.compilation.host import host
from zijax.compilation.jit import unoptimized_jit
from zijax.errors import ModelError, warn
from zijax.families import Family
from zijax.families.generic import Integrated
from zijax.families.kernels import Kernel
from zijax.formula.columns import Numbers
from zijax.inference.probabilities import log_probabilities, log_tails, moments
from zijax.models.linked import Linked
from zijax.models.reparameterized import inner_predictors
from zijax.models.rows import Coefficients
from zijax.numerics.arrays import Predictors, Values, spread_rows
from zijax.parallel.seeds import key_of
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.solvers.estimate import Solver

Eta = Mapping[str, Numbers]

_ROWS = 8
_FIRST = 32
_LENGTHS = (2**7, 2**11, 2**17)
_DRAWS = 1024
_ASIDE = 0.4
_SLACK = 1e-3
"""How far from 1 the probabilities may add up to."""


class _Table(NamedTuple):
    """The law of a few rows: its counts, or the nodes of an integral."""

    values: Float[np.ndarray, "points rows"]
    masses: Float[np.ndarray, "points rows"]
    ends: Bool[np.ndarray, "points rows"]
    """The points beyond which the table leaves some of the support out."""

    def expect(self, terms: Numbers) -> Numbers:
        """NaN where the outermost points still matter."""
        terms = np.where(self.masses > 0, self.masses * terms, 0)
        complete = np.abs(terms).sum(axis=0, where=self.ends) <= 1e-10 * np.abs(terms).sum(axis=0)
        return np.where(complete & self.masses.any(axis=0), terms.sum(axis=0), np.nan)


@partial(Kernel, costly=True)
def _nodes(family: Family, eta: Predictors) -> tuple[Values, Values]:
    law = family.numerically(eta)
    assert isinstance(law, Integrated)
    sides = [law.peak.outward(law.peak.place, upwards) for upwards in (False, True)]
    nodes, log_shares = (jnp.concatenate([down[::-1], up]) for down, up in zip(*sides, strict=True))
    return family.support.from_line(nodes)[0], jnp.exp(log_shares)


def _masses(family: Family, values: Numbers, eta: Eta) -> Numbers:
    """Rows are often alike. A row's last value tells its others."""
    marks = np.vstack([values[-1], *eta.values()])
    _, first, places = np.unique(marks, axis=1, return_index=True, return_inverse=True)
    repeated = {name: np.tile(own[first], len(values)) for name, own in eta.items()}
    logs = log_probabilities(family, values[:, first].ravel(), repeated)
    return np.exp(logs).reshape(len(values), -1)[:, places.ravel()]


def _first_counts(family: Family, eta: Eta) -> Float[np.ndarray, "points rows"]:
    return family.support.lower + np.arange(_FIRST)[:, None] + 0 * eta[family.parts[0]]


def _tabulated(family: Family, eta: Eta, y: Numbers) -> _Table:
    """Of counts, the first few and a stretch around `y` that is long enough, if any is."""
    support = family.support
    if not support.discrete:
        values, masses = map(np.asarray, _nodes(family, eta))
        atoms = np.array(support.added)[:, None] + 0 * y
        own = _masses(family, atoms, eta) if len(atoms) else atoms
        ends = np.isin(np.arange(len(atoms) + len(values)), [0, len(values) - 1])[:, None]
        return _Table(np.vstack([values, atoms]), np.vstack([masses, own]), ends)
    first = _first_counts(family, eta)
    for length in _LENGTHS:
        stretch = np.maximum(y - length // 2, first[-1] + 1) + np.arange(length)[:, None]
        values = np.vstack([first, stretch])
        steps = np.diff(values, axis=0, prepend=support.lower - 1, append=np.inf)
        table = _Table(values, _masses(family, values, eta), (steps[:-1] > 1) | (steps[1:] > 1))
        totals = table.masses.sum(axis=0)
        if np.any(totals > 1 + _SLACK) or np.all(
            np.isfinite(table.expect(values**2 + 1)) & (totals > 1 - 1e-9)
        ):
            break
    return table


def _check_total(family: Family, table: _Table, size: float) -> None:
    totals, found = table.masses.sum(axis=0), table.expect(np.ones(1))
    advice = "Check that log_density has every constant, and that the support is right."
    said = f"The probabilities of the {family.label} family add up to"
    if np.any(wrong := (np.abs(found - 1) > _SLACK) | (totals > 1 + _SLACK)):
        amount = f"{found[wrong][0]:.6g}, not 1" if np.isfinite(found[wrong][0]) else "more than 1"
        raise ModelError(f"{said} {amount}. {advice}")
    if np.isnan(found).all() and not np.all(totals > 0.9):
        warn(
            f"The probabilities of the {family.label} family are too widely spread to be added up "
            f"here. {advice}"
        )
    gap = np.fmax.reduce(np.abs(found - 1))
    if family.support.discrete and gap > 1e-7 and size * gap > 0.1:
        warn(f"{said} 1 only within {gap:.1g}, which moves the log-likelihood. {advice}")


@unoptimized_jit
def _draws(family: Family, key: jax.Array, eta: Predictors) -> Values:
    return family.sample(key, {name: jnp.tile(own, (_DRAWS, 1)) for name, own in eta.items()})


def _author(family: Family, name: str) -> type:
    return next(kind for kind in type(family).__mro__ if name in vars(kind))


def _faults(family: Family, eta: Eta, y: Numbers, table: _Table) -> Iterator[tuple[str, str]]:
    """Each attribute that the density contradicts, and how."""
    mean = table.expect(table.values)
    variance = table.expect((table.values - mean) ** 2)

    def apart(what: str, claimed: Numbers, true: Numbers, allowed: Numbers | float) -> list[str]:
        wrong = np.isfinite(true + allowed) & ~(np.abs(claimed - true) <= allowed)
        return [
            f"{what} {a:.6g} where the density gives {b:.6g}"
            for a, b in zip(claimed[wrong][:1], true[wrong][:1], strict=True)
        ]

    def is_stated(name: str) -> bool:
        return _author(family, name) is not Family

    close = 1e-3 * np.fmin(np.abs(mean), np.sqrt(variance)) + 1e-6 * np.sqrt(variance)
    if family.has_log_mean and not is_stated("main_for"):
        yield from (
            ("has_log_mean", s) for s in apart("makes the mean", np.exp(eta["main"]), mean, close)
        )
    if is_stated("moments"):
        first, second = map(np.asarray, moments(family, eta))
        found = apart("gives the mean", first, mean, close) + apart(
            "gives the variance", second, variance, 0.01 * variance
        )
        yield from (("moments", text) for text in found)
    if is_stated("log_tails"):
        step = 1 if family.support.discrete else 1e-4 * np.fmin(np.sqrt(variance), np.abs(y))
        (lower, upper), (before, _) = (np.exp(log_tails(family, v, eta)) for v in (y, y - step))
        mass = (
            _masses(family, (y if family.support.discrete else y - step / 2)[None], eta)[0] * step
        )
        mass = np.where(np.isin(y, family.support.added), np.nan, mass)
        found = apart("makes the cdf rise by", lower - before, mass, 1e-2 * mass + 1e-9)
        found += apart("makes both tails add up to", lower + upper, 1 + 0 * mass, 1e-6)
        yield from (("log_tails", text) for text in found)
    if is_stated("draw"):
        draws = np.asarray(_draws(family, key_of(0), eta))
        for power in (1, 2):  # of a bounded function, so that the mean of the draws is near normal
            drawn, tabled = (
                np.tanh((v - mean) / np.sqrt(variance)) ** power for v in (draws, table.values)
            )
            true = table.expect(tabled)
            spread = np.sqrt(table.expect((tabled - true) ** 2) / _DRAWS) + 1 / _DRAWS
            usable = np.isfinite(spread)
            if not np.abs(np.sum((drawn.mean(axis=0) - true)[usable])) <= 7 * np.linalg.norm(
                spread[usable]
            ):
                yield "draw", "gives draws that do not follow the density"


def _typical_responses(family: Family, eta: Eta) -> Numbers:
    support = family.support
    if support.discrete:
        first = _first_counts(family, eta)
        if np.any(_masses(family, first, eta).sum(axis=0) > 1 + _SLACK):
            return first[0]  # it will be refused, and the series for its mean may not converge
    return np.floor(np.nan_to_num(moments(family, eta)[0], nan=support.example))


def _check(family: Family, eta: Eta, y: Numbers | None, size: float) -> None:
    with host():
        y = _typical_responses(family, eta) if y is None else y
        y = np.where(family.support.contains(y), y, family.support.example)
        _check_total(family, table := _tabulated(family, eta, y), size)
        faults = dict(reversed([*_faults(family, eta, y, table)]))
    for name, how in reversed(faults.items()):
        author, said = _author(family, name), f"In {type(family).__name__}, {name} {how}."
        if not author.__module__.startswith("zijax."):
            raise ModelError(f"{said} Mend it, or leave it out.")
        warn(f"{said} It comes from {author.__name__}: override it too, or subclass Family.")


def _own_families(specification: Specification) -> list[tuple[Family, int | None]]:
    """Each with the count of the pair that it is for."""
    margins: list[tuple[Family, int | None]] = [
        (margin.family, k) for k, margin in enumerate(specification.members)
    ]
    listed = margins or [(specification.family, None)]
    return [(family, k) for family, k in listed if not type(family).__module__.startswith("zijax.")]


def check_families(
    specification: Specification,
    eta: Eta,
    y: Numbers | None = None,
    size: float = 0,
    *,
    is_start: bool = False,
) -> None:
    """At a few of these rows' predictors, of which there are `size` in the data.

    A fit starts at a dispersion of 1, where many a mistake vanishes. So a start is varied.
    """
    for family, member in _own_families(specification):
        if isinstance(specification.law, Linked):
            with host():
                eta = {**eta, "main": np.asarray(inner_predictors(specification.law, eta)["main"])}
        suffix = "" if member is None else f"_{member + 1}"
        own = {
            name: eta[name + suffix] for name in (*family.parts, *["trials"] * family.has_trials)
        }
        values = np.array(np.broadcast_arrays(*map(np.atleast_1d, own.values())), float)
        if len(rows := np.flatnonzero(np.isfinite(values).all(axis=0))):
            rows = rows[spread_rows(len(rows), _ROWS)]
            seen = None if y is None else (y if member is None else y[member])[rows]
            chosen = values[:, rows]
            chosen[1 : len(family.parts), ::2] += _ASIDE * is_start
            _check(family, dict(zip(own, chosen, strict=True)), seen, size)


def check_own_family(problem: Problem, coef: Coefficients | None = None) -> None:
    """At these coefficients, or else at the start of a fit.

    A constant left out of a density would spoil AIC, the inflation and every prediction.
    """
    if not _own_families(problem.specification):
        return
    rows, is_start = problem.rows.select(np.flatnonzero(problem.counted)), coef is None
    with host():
        coef = Solver().first_guess(problem.model, problem.rows) if coef is None else coef
        eta = rows.predictors(problem.model, coef)
    by_row = {name: np.broadcast_to(values, rows.size) for name, values in eta.items()}
    check_families(
        problem.specification, by_row, np.asarray(rows.response), problem.nobs, is_start=is_start
    )
