"""The bootstrap of a streamed fit: Poisson weights, and many replicates in each pass."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from zijax import plugins
from zijax.compilation.host import host
from zijax.errors import DataError, ModelError, check_choice
from zijax.inference.fitted import Fitted, Square
from zijax.inference.sampling import few_clusters
from zijax.models.rows import Rows
from zijax.numerics import loops
from zijax.parallel.batches import progress_bar
from zijax.parallel.devices import Devices
from zijax.parallel.memory import require_memory
from zijax.parallel.seeds import key_of, resolve_seed
from zijax.parallel.summed import StreamedRows
from zijax.simulation import intervals
from zijax.simulation.resampling import Plan, Replicates, StaticFlag, report, sandwich_of
from zijax.simulation.schemes import SCHEMES, require_scheme
from zijax.solvers import second_starts
from zijax.solvers.estimate import Solver, estimate
from zijax.solvers.status import Status
from zijax.streaming.clusters import ClusterSums
from zijax.streaming.lockstep import Lockstep, Resuming, SumLog, log_and_seed
from zijax.streaming.reader import Piece
from zijax.streaming.stream import Stream, rows_in, stream_of
from zijax.streaming.units import (
    UNIT,
    PoissonCounts,
    Units,
    read_units,
    reweighted,
    salt_of,
    with_drawn_clusters,
    with_drawn_copies,
)

if TYPE_CHECKING:
    from zijax.registry import Bootstrap

_SUBJECT = "A bootstrap"
_MOST_LANES = 1024  # each is a thread
_LANE_BYTES = 2**28


def _cluster_of(fitted: Fitted, resample: str | None, cluster: object) -> str | None:
    """The column whose clusters are drawn, unless rows are."""
    if not (cluster is None or isinstance(cluster, str)):
        raise ModelError("With streamed data, cluster= is the name of a column.")
    name = fitted.problem.cluster_name if cluster is None else cluster
    resample = ("case" if name is None else "cluster") if resample is None else resample
    check_choice("resample", resample, SCHEMES)
    if resample == "parametric":
        raise ModelError(
            "A streamed fit has no parametric bootstrap. Use resample='case' or 'cluster'."
        )
    require_scheme(fitted.problem, resample)
    if resample == "case" and cluster is not None:
        raise ModelError("cluster= cannot be combined with resample='case'.")
    if resample == "cluster" and name is None:
        raise ModelError("resample='cluster' needs cluster=, here or in the fit.")
    return name if resample == "cluster" else None


@dataclass
class StreamedRefits:
    fitted: Fitted
    count: int
    cluster: str | None
    method: str
    hold: bool
    width: int
    """How many replicates share a pass."""
    progress: bool | None
    seed: int = 0
    notes: list[str] = field(default_factory=list)
    _log: SumLog | None = None
    _units: Units | None = None
    """Only during the first run, since its feed may hold chunks."""
    _digest: int = 0

    @classmethod
    def of(
        cls,
        fitted: Fitted,
        count: int,
        resample: str | None,
        cluster: object,
        method: str,
        hold: bool,
        batch_size: int | None,
        progress: bool | None,
        devices: Devices,
    ) -> StreamedRefits:
        fitted.require_converged("a bootstrap")
        stream, name = stream_of(fitted, _SUBJECT), _cluster_of(fitted, resample, cluster)
        if Solver.of(method).method not in ("newton", "lbfgs"):
            raise ModelError("Streamed replicates take the method 'newton' or 'lbfgs'.")
        if batch_size is not None and batch_size > _MOST_LANES:
            raise ModelError(f"For a streamed fit, batch_size is at most {_MOST_LANES:,}.")
        stream = stream.on(devices) if devices.given else stream
        size = fitted.problem.rows.width
        # On a CPU more would save little reading, and a kill would lose a longer pass.
        usual = 64 if stream.devices.target.is_cpu else 512
        width = min(count, batch_size or max(1, min(usual, _LANE_BYTES // (160 * size**2))))
        needed = 160 * size**2 * width + 64 * size * count
        require_memory(needed, f"{count:,} replicates, {width:,} at once,", "Ask for fewer.")
        stream.devices.require_same("their arguments", lambda: (count, name, method, hold, width))
        return cls(replace(fitted, stream=stream), count, name, method, hold, width, progress)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_log": None, "_units": None}

    @property
    def stream(self) -> Stream:
        return stream_of(self.fitted, "This interval")

    def bootstrap(self, seed: int | None, checkpoint: Resuming | None) -> Bootstrap:
        problem, devices = self.fitted.problem, self.stream.devices
        devices.require_same("their arguments", lambda: (seed, checkpoint is None))
        seed = None if seed is None else resolve_seed(seed)
        units = self._units = read_units(problem, self.stream, self.cluster)
        if units.cluster_sizes is not None:
            self.notes += few_clusters(units.cluster_sizes)
        elif not units.has_whole_weights:
            raise DataError(
                "The case bootstrap treats weights as numbers of copies, and these are not whole "
                "numbers. A bootstrap with resample='cluster' allows any weights."
            )
        job = {"job": "bootstrap", "method": self.method, "smoothing held": self.hold}
        job |= {"resampled clusters": self.cluster, "labels of clusters": units.digest}
        self._log, self.seed = log_and_seed(checkpoint, problem, devices, job, seed)
        self._digest, scheme = units.digest, ("case" if self.cluster is None else "cluster", None)
        options = self.method, self.hold, self.width, self.progress, devices, "float64"
        return plugins.bootstrap_type()(
            self.fitted, self.count, self.seed, scheme, *options, streamed=self
        )

    def plan(self) -> Plan:
        """Its rows are the sample."""
        problem, maximum = self.fitted.problem, self.fitted.maximum
        interior = self.fitted.status == Status.CONVERGED
        # Few rows may have several maxima, and then restarts cost little.
        near = interior and problem.nobs > second_starts.MOST_ROWS
        solver = problem.solver(Solver.of(self.method, near=near))
        return Plan(
            problem.model,
            problem.rows,
            maximum.coef,
            StaticFlag(interior),
            problem.parameters.transform,
            key_of(self.seed),
            solver.holding(maximum) if self.hold else solver,
        )

    def _read_units(self) -> Units:
        units, self._units = self._units, None
        units = units or read_units(self.fitted.problem, self.stream, self.cluster)
        if units.digest != self._digest:
            raise DataError(f"The column {self.cluster!r} has changed since the bootstrap.")
        return units

    def _resampled(self, units: Units, index: int) -> Rows:
        salt = salt_of(self.seed, index)
        if self.cluster is not None:
            return reweighted(units.feed, with_drawn_clusters, salt)
        counts = PoissonCounts.up_to(units.largest_weight)
        return reweighted(units.feed, with_drawn_copies, salt, counts)

    def _replicate(self, plan: Plan, units: Units, errors: bool, index: int) -> Replicates:
        model, rows = plan.model, self._resampled(units, index)
        start = plan.coef if plan.interior == StaticFlag(True) else None
        maximum = estimate(model, rows, start, plan.solver)
        covariance = sandwich_of(model, rows, maximum) if errors else maximum.covariance
        return report(maximum, covariance, plan.transform, plan.keep_covariance)

    def _run(self, plan: Plan, errors: bool) -> Replicates:
        units, is_quiet = self._read_units(), bool(self.stream.devices.rank)
        job = partial(self._replicate, plan, units, errors)
        with progress_bar(self.count, "bootstrap", False if is_quiet else self.progress) as bar:
            lockstep = Lockstep(units.feed, self._log, (UNIT,))
            return loops.stacked(lockstep.run(job, self.count, self.width, bar.update))

    def without_errors(self, plan: Plan) -> Replicates:
        """Their `se` only tell which coefficients ran off."""
        return self._run(plan, errors=False)

    def with_errors(self, plan: Plan) -> Replicates:
        if self.cluster is not None:
            raise ModelError(
                "Studentized intervals are not available for streamed clusters, as each replicate "
                "would need every cluster's score. Use method='bca'."
            )
        return self._run(plan, errors=True)

    def sandwich(self) -> Square:
        """Of the fit, over its rows."""
        fitted, problem = self.fitted, self.fitted.problem
        if fitted.cov == "robust":
            return fitted.covariance
        rows = StreamedRows.of(problem.rows, self._read_units().feed)
        with host():
            return np.asarray(problem.dependence.sandwich(rows, fitted.maximum))

    def acceleration(
        self, slopes: Float[np.ndarray, "quantities coefficients"]
    ) -> Float[np.ndarray, " quantities"]:
        problem, maximum, cluster = self.fitted.problem, self.fitted.maximum, self.cluster

        def of_pieces(pieces: Iterator[Piece]) -> tuple[np.ndarray, ClusterSums]:
            powers, by_cluster = np.zeros((2, len(slopes))), ClusterSums(str(cluster))
            for piece in (piece for piece in pieces if piece.cases.size):
                moves, copies = problem.dependence.unit_influences(
                    rows_in(problem, piece), maximum, None
                )
                moves = slopes @ moves
                if cluster is None:
                    powers += [moves**2 @ copies, moves**2 * moves @ copies]
                else:
                    by_cluster.add_rows(piece, moves * copies)
            return powers, by_cluster

        with host():
            shares = self.stream.read(of_pieces, filter(None, [cluster]))
            powers, by_cluster = zip(*shares, strict=True)
            if cluster is None:
                return np.asarray(intervals.acceleration_from(*np.sum(powers, axis=0)))
            moves = ClusterSums.joined(by_cluster)
            return np.asarray(intervals.acceleration(moves, np.ones(moves.shape[1])))
