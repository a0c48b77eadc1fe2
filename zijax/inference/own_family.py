"""Hold a user's family to its own density, which is all that the fit itself has used of it."""

from collections.abc import Iterator

import numpy as np

from zijax.compilation.host import host
from zijax.errors import ModelError, warn
from zijax.families import Family
from zijax.families.guards import author_of, method_and_place
from zijax.inference.mass_tables import (
    DRAWS,
    SLACK,
    Eta,
    MassTable,
    Numbers,
    described,
    draws_at,
    masses_at,
    tabulated,
    typical_responses,
)
from zijax.inference.probabilities import log_probabilities, log_tails, moments
from zijax.models.linked import Linked
from zijax.models.reparameterized import inner_predictors
from zijax.models.rows import HOST_ROWS, Coefficients
from zijax.numerics.arrays import spread_rows
from zijax.parallel.seeds import key_of
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.solvers.estimate import Solver

_ROWS = 8
_ASIDE = 0.4


def _check_total(family: Family, table: MassTable, size: float) -> None:
    totals, found = table.masses.sum(axis=0), table.expect(np.ones(1))
    density = method_and_place(family, "log_density")
    advice = f"Check that {density} has every constant, and that the support is right."
    if np.isnan(table.masses).any():
        advice = f"{density} gives NaN for some counts. Look for an overflow, or a wrong support."
    said = f"The probabilities of the {family.label} family add up to"
    if np.any(wrong := (np.abs(found - 1) > SLACK) | (totals > 1 + SLACK)):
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


def _faults(family: Family, eta: Eta, y: Numbers, table: MassTable) -> Iterator[tuple[str, str]]:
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
        return author_of(family, name) is not Family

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
            masses_at(family, (y if family.support.discrete else y - step / 2)[None], eta)[0] * step
        )
        mass = np.where(np.isin(y, family.support.added), np.nan, mass)
        found = apart("makes the cdf rise by", lower - before, mass, 1e-2 * mass + 1e-9)
        found += apart("makes both tails add up to", lower + upper, 1 + 0 * mass, 1e-6)
        yield from (("log_tails", text) for text in found)
    if is_stated("draw"):
        draws = np.asarray(draws_at(family, key_of(0), eta))
        for power in (1, 2):  # of a bounded function, so that the mean of the draws is near normal
            drawn, tabled = (
                np.tanh((v - mean) / np.sqrt(variance)) ** power for v in (draws, table.values)
            )
            true = table.expect(tabled)
            spread = np.sqrt(table.expect((tabled - true) ** 2) / DRAWS) + 1 / DRAWS
            usable = np.isfinite(spread)
            if not np.abs(np.sum((drawn.mean(axis=0) - true)[usable])) <= 7 * np.linalg.norm(
                spread[usable]
            ):
                yield "draw", "gives draws that do not follow the density"


def _warns_of_nan(family: Family, eta: Eta, y: Numbers) -> bool:
    if (lost := np.isnan(log_probabilities(family, y, eta))).any():
        where = described(eta, np.argmax(lost), y[np.argmax(lost)])
        warn(
            f"{method_and_place(family, 'log_density')} gives NaN at {where}. "
            "Look for a log or a root of a negative number, or for an overflow. If those "
            "predictors are impossible, give start=."
        )
    return bool(lost.any())


def _check(family: Family, eta: Eta, y: Numbers | None, size: float) -> None:
    with host():
        y = typical_responses(family, eta) if y is None else y
        y = np.where(family.support.contains(y), y, family.support.example)
        if _warns_of_nan(family, eta, y):
            return
        _check_total(family, table := tabulated(family, eta, y), size)
        faults = dict(reversed([*_faults(family, eta, y, table)]))
    for name, how in reversed(faults.items()):
        author, said = author_of(family, name), f"In {type(family).__name__}, {name} {how}."
        if not author.__module__.startswith("zijax."):
            raise ModelError(f"{said} Mend {method_and_place(family, name)}, or leave it out.")
        warn(f"{said} It comes from {author.__name__}: override it too, or subclass Family.")


def _own_families(specification: Specification) -> list[tuple[Family, int | None]]:
    """Each with the count of the pair that it is for."""
    margins: list[tuple[Family, int | None]] = [
        (margin.family, k) for k, margin in enumerate(specification.members)
    ]
    listed = margins or [(specification.family, None)]
    return [(family, k) for family, k in listed if not type(family).__module__.startswith("zijax.")]


def _telling_rows(family: Family, eta: Eta, y: Numbers | None, rows: np.ndarray) -> np.ndarray:
    """A few of these rows, which are those where the density is NaN if there are any."""
    if y is not None:
        rows = rows[spread_rows(len(rows), HOST_ROWS)]
        with host():
            logs = log_probabilities(family, y[rows], {k: own[rows] for k, own in eta.items()})
        rows = rows[np.isnan(logs)] if np.isnan(logs).any() else rows
    return rows[spread_rows(len(rows), _ROWS)]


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
            responses = y if y is None or member is None else y[member]
            rows = _telling_rows(family, dict(zip(own, values, strict=True)), responses, rows)
            seen = None if responses is None else responses[rows]
            chosen = values[:, rows]
            chosen[1 : len(family.parts), ::2] += _ASIDE * is_start
            _check(family, dict(zip(own, chosen, strict=True)), seen, size)


def check_own_family(problem: Problem, coef: Coefficients | None = None) -> None:
    """At these coefficients, or else at the start of a fit.

    A constant left out of a density would spoil AIC, the inflation and every prediction.
    """
    if not _own_families(problem.specification):
        return
    typical, is_start = problem.typical, coef is None
    rows = typical.rows.select(np.flatnonzero(typical.counted))
    with host():
        coef = Solver().first_guess(problem.model, problem.rows) if coef is None else coef
        eta = rows.predictors(problem.model, coef)
    by_row = {name: np.broadcast_to(values, rows.size) for name, values in eta.items()}
    check_families(
        problem.specification, by_row, np.asarray(rows.response), problem.nobs, is_start=is_start
    )
