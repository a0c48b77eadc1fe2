"""The tests of `check_family`. Each holds one of a family's methods to a table of its density."""

from dataclasses import dataclass
from functools import cached_property, partial

import jax
import numpy as np

from zijax.compilation.host import fused
from zijax.families import Family
from zijax.families.guards import author_of, method_and_place
from zijax.families.kernels import Kernel, Unprepared
from zijax.inference import probabilities
from zijax.inference.mass_tables import (
    DRAWS,
    Eta,
    MassTable,
    Numbers,
    described,
    draws_at,
    tabulated,
)
from zijax.numerics import threefry
from zijax.numerics.arrays import Predictors, Values
from zijax.parallel.seeds import key_of
from zijax.solvers.row_derivatives import RowDerivatives, density_derivatives

_LEVELS = np.array([0.001, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 0.999])
_BATCHES = 8
_FALSE_ALARMS = 1e-5
_STEP = 1e-5
_FAR = 1e30
_REFINEMENT = 8
_FAR_COUNTS = np.unique(np.round(np.geomspace(1, 1e9, 400))) - 1


class Fault(Exception):
    """What a test found wrong."""


class Inconclusive(Exception):
    """Why a test could not tell."""


@partial(Kernel, costly=True)
def _integrated_cdf(family: Family, y: Values, eta: Predictors) -> Values:
    return family.numerically(eta, y).log_tails(y)[0]


@dataclass(frozen=True)
class FamilyTests:
    """Its tests run on the host. One that passes gives a remark, and any other raises."""

    family: Family
    eta: Eta
    seed: int

    def _is_stated(self, name: str) -> bool:
        return author_of(self.family, name) is not Family

    def _beside(self, y: Numbers) -> dict[str, Numbers]:
        """The predictors, once for each line of `y`."""
        return {name: np.tile(own, len(y)) for name, own in self.eta.items()}

    def _log_prob(self, y: Numbers) -> Numbers:
        found = probabilities.log_probabilities(self.family, y.ravel(), self._beside(y))
        return np.reshape(found, y.shape)

    def _refuse(
        self, wrong: np.ndarray, name: str, what: str, *numbers: Numbers, y: Numbers | None = None
    ) -> None:
        """`what` has a place for each of the `numbers`, which are shown at the first fault."""
        if not wrong.any():
            return
        place = np.unravel_index(np.argmax(wrong), wrong.shape)
        shown = [f"{np.broadcast_to(own, wrong.shape)[place]:.8g}" for own in numbers]
        where = described(self.eta, place[-1], None if y is None else y[place])
        count = np.atleast_2d(wrong).any(axis=0).sum()
        remedy = (
            "" if self._is_stated(name) else f" Give the family its own {name}, in closed form."
        )
        raise Fault(
            f"{method_and_place(self.family, name)} {what.format(*shown)} at {where}. This "
            f"fails at {count} of the {wrong.shape[-1]} points.{remedy}"
        )

    def _compare(
        self,
        name: str,
        what: str,
        claimed: Numbers,
        true: Numbers,
        allowed: Numbers | float,
        y: Numbers | None = None,
    ) -> None:
        wrong = np.isfinite(true + allowed) & ~(np.abs(claimed - true) <= allowed)
        self._refuse(wrong, name, what + " {} where the density gives {},", claimed, true, y=y)

    @cached_property
    def _probes(self) -> Numbers:
        """Some possible responses, which need no table to be found."""
        support = self.family.support
        if support.discrete:
            values = support.lower + np.array([0.0, 1, 2, 3, 5, 10, 30])
        else:
            values = np.r_[support.from_line(np.linspace(-2, 2, 7))[0], support.added]
        y = values[:, None] + 0 * self.eta[self.family.parts[0]]
        return np.where(self.family._is_possible(y, self.eta), y, support.example)

    def _is_at_an_end(self, y: Numbers) -> np.ndarray:
        """So near that floats cannot hold the mass beyond. An atom there is no such value."""
        support = self.family.support
        ends = [end for end in (support.lower, support.upper) if np.isfinite(end)]
        near = [np.abs(y - end) <= 1e-13 * abs(end) + 1e-280 for end in ends]
        return np.any(near, axis=0) & ~np.isin(y, support.added)

    @cached_property
    def _table(self) -> MassTable:
        """Around the highest count, since the family's own mean is yet to be tested."""
        y = self._probes[0]
        if self.family.support.discrete:
            counts = self.family.support.lower + _FAR_COUNTS[:, None] + 0 * y
            heights = np.nan_to_num(self._log_prob(counts), nan=-np.inf)
            y = counts[np.argmax(heights, axis=0), 0]
        table = tabulated(self.family, self.eta, y, _REFINEMENT)
        if not self.family.support.discrete:
            # A density may be held at a floor where its terms would overflow.
            sizes = np.abs(table.values)
            is_cut = self._is_at_an_end(table.values) & (table.masses > 1e-8)
            masses = np.where(sizes > _FAR**2, 0, table.masses)
            table = MassTable(table.values, masses, table.ends | is_cut | (sizes > _FAR))
        order = np.argsort(table.values, axis=0)
        parts = np.broadcast_arrays(*table)
        return MassTable(*(np.take_along_axis(own, order, axis=0) for own in parts))

    @cached_property
    def _is_summed(self) -> np.ndarray:
        """The points at which the table holds all the mass."""
        return np.abs(self._table.expect(np.ones(1)) - 1) <= self._accuracy

    @property
    def _accuracy(self) -> float:
        """Of the table."""
        return 1e-8 if self.family.support.discrete else 1e-5

    @cached_property
    def _moments(self) -> tuple[Numbers, Numbers]:
        mean = np.where(self._is_summed, self._table.expect(self._table.values), np.nan)
        return mean, self._table.expect((self._table.values - mean) ** 2)

    @cached_property
    def _quantiles(self) -> tuple[Numbers, Numbers]:
        """Some responses across each distribution, and its cdf there; NaN if that is unknown."""
        values, masses, _ = self._table
        totals = np.cumsum(np.nan_to_num(masses), axis=0)
        places = np.argmax(totals >= _LEVELS[:, None, None] * totals[-1], axis=1)
        y, cdf = (np.take_along_axis(own, places, axis=0) for own in (values, totals))
        is_known = self._is_summed & self.family._is_possible(y, self.eta)
        y = np.where(is_known, y, self._probes[1])
        if not self.family.support.discrete:
            cdf = np.exp(_integrated_cdf(self.family, y.ravel(), self._beside(y))).reshape(y.shape)
        return y, np.where(is_known, cdf, np.nan)

    def _coverage(self, known: np.ndarray) -> str:
        if not known.any():
            raise Inconclusive("The density could not be added up to compare with.")
        return (
            "" if known.all() else f"Only {known.sum()} of the {len(known)} points could be used."
        )

    def density(self) -> str:
        """That it can be traced, broadcasts, has values, and treats each row alone."""
        y, size = self._probes, self._probes.shape[1]
        with fused():
            for shapes in (((3,), (3,)), ((2, 3), (3,)), ((), (3,)), ((3,), ())):
                eta = dict.fromkeys(self.eta, np.zeros(shapes[1]))
                jax.eval_shape(lambda *own: self.family.log_prob(*own), np.zeros(shapes[0]), eta)
        found = self._log_prob(y)
        self._refuse(np.isnan(found) | (found == np.inf), "log_density", "gives {}", found, y=y)
        alone = [
            probabilities.log_probabilities(
                self.family, y[1, k : k + 1], {n: own[k : k + 1] for n, own in self.eta.items()}
            )[0]
            for k in range(size)
        ]
        self._refuse(
            ~np.isclose(alone, found[1], rtol=1e-7, atol=1e-9),
            "log_density",
            "is not elementwise: it gives {} alone and {} among other rows,",
            np.array(alone),
            found[1],
            y=y[1],
        )
        return ""

    def total_mass(self) -> str:
        table, found = self._table, self._table.expect(np.ones(1))
        totals = np.nansum(table.masses, axis=0)
        wrong = (np.abs(found - 1) > self._accuracy) | (totals > 1 + self._accuracy)
        lost = np.isnan(table.masses) & ~self._is_summed
        self._refuse(lost, "log_density", "gives nan", y=table.values)
        try:
            self._refuse(wrong, "log_density", "has a total mass of {}, not 1,", totals)
        except Fault as fault:
            peaks = "" if self.family.support.discrete else ", and that the density has one peak"
            raise Fault(f"{fault} Check its constants and the support{peaks}.") from None
        if not self._is_summed.any():
            raise Inconclusive("It is too widely spread to add up. Give other predictors.")
        return self._coverage(self._is_summed)

    def _derivatives(self, y: Numbers, part: str, move: float) -> RowDerivatives:
        eta = self._beside(y)
        moved = eta | {part: eta[part] + move}
        found = density_derivatives(self.family, Unprepared(y.ravel()), moved)
        return jax.tree.map(lambda own: np.reshape(own, y.shape), found)

    def derivatives(self) -> str:
        """Autodiff's must lie between the differences on either side, which allows for a kink."""
        y = np.vstack([self._probes, self._quantiles[0]])
        for part in self.family.parts:
            behind, here, ahead = (self._derivatives(y, part, k * _STEP) for k in (-1, 0, 1))
            cases: dict[str, tuple[Values, str | None]] = {
                f"first derivative by {part!r}": (here.first[part], None)
            }
            for (a, b), values in here.second.items():
                if b == part:
                    cases[f"second derivative by {a!r} and {b!r}"] = values, a
            for what, (claimed, of) in cases.items():
                low, centre, high = (
                    own.value if of is None else own.first[of] for own in (behind, here, ahead)
                )
                sides = np.array([centre - low, high - centre]) / _STEP
                allowed = 1e-5 * (np.abs(sides).max(axis=0) + np.abs(centre) + 1)
                agrees = np.abs(claimed - np.clip(claimed, *np.sort(sides, axis=0))) <= allowed
                can_tell = np.isfinite(sides).all(axis=0)
                self._refuse(
                    np.isfinite(here.value) & (~np.isfinite(claimed) | (can_tell & ~agrees)),
                    "log_density",
                    f"has the {what} {{}} where differences give {{}},",
                    np.asarray(claimed),
                    sides.mean(axis=0),
                    y=y,
                )
        return ""

    def log_mean(self) -> str:
        if not self.family.has_log_mean or self._is_stated("main_for"):
            raise Inconclusive("The family does not claim that main is the log of its mean.")
        claimed, mean = np.exp(self.eta["main"]), self._moments[0]
        # A law that is cut off and scaled up, as the generalized Poisson is, comes only so close.
        self._compare("has_log_mean", "makes the mean", claimed, mean, 1e-3 * mean)
        return self._coverage(np.isfinite(mean))

    def moments(self) -> str:
        (first, second), (mean, variance) = (
            map(np.asarray, probabilities.moments(self.family, self.eta)),
            self._moments,
        )
        allowed = 10 * self._accuracy * (np.abs(mean) + np.sqrt(np.nan_to_num(variance)))
        self._compare("moments", "gives the mean", first, mean, allowed)
        allowed = 100 * self._accuracy * variance
        self._compare("moments", "gives the variance", second, variance, allowed)
        return self._coverage(np.isfinite(variance))

    def tails(self) -> str:
        y, cdf = self._quantiles
        logs = probabilities.log_tails(self.family, y.ravel(), self._beside(y))
        lower, upper = np.exp(logs).reshape(2, *y.shape)
        self._compare("log_tails", "gives the lower tail", lower, cdf, 10 * self._accuracy, y)
        self._compare("log_tails", "gives the upper tail", upper, 1 - cdf, 10 * self._accuracy, y)
        return self._coverage(np.isfinite(cdf).any(axis=0))

    def sampler(self) -> str:
        from scipy.special import bdtr, bdtrc

        if not self._is_stated("draw"):
            raise Inconclusive("The family has no draw of its own, so zijax inverts its cdf.")
        keys = threefry.split(key_of(self.seed), _BATCHES)
        batches = [np.asarray(draws_at(self.family, key, self.eta), float) for key in keys]
        draws, (y, cdf), support = np.vstack(batches), self._quantiles, self.family.support
        possible = np.asarray(self.family._is_possible(draws, self.eta))
        possible = possible if support.discrete else possible | self._is_at_an_end(draws)
        self._refuse(~possible, "draw", "gives the impossible value {}", draws)
        varies = np.ptp(batches[0], axis=0) > 0
        repeated = varies & np.all(batches[0] == np.array(batches), axis=(0, 1))
        self._refuse(repeated, "draw", "ignores its key, and gives the same draws each time,")
        count, below = _BATCHES * DRAWS, np.sum(draws <= y[:, None], axis=1)
        low, high = (np.clip(cdf + k * self._accuracy, 0, 1) for k in (-1, 1))
        chance = np.minimum(bdtr(below, count, low), bdtrc(below - 1, count, high))
        what = "puts a share of {} at or below y where the density gives {},"
        self._refuse(2 * chance * y.size < _FALSE_ALARMS, "draw", what, below / count, cdf, y=y)
        return self._coverage(np.isfinite(cdf).any(axis=0))
