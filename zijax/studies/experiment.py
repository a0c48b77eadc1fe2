"""One replicate as a pure function: draw the data, fit every analysis, and reduce to a row."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from zijax.compilation.host import on_host
from zijax.compilation.jit import unoptimized_jit
from zijax.numerics.library import xp
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.solvers.independent import dependence_of
from zijax.solvers.maximum import Maximum
from zijax.solvers.status import reached_supremum
from zijax.studies.fitting import AnalysisFit, AnalysisRows, Fitter
from zijax.studies.generation import Data, DataGenerator, TruePredictors
from zijax.studies.nested import Intervals, limits_of
from zijax.studies.planned import Tester
from zijax.studies.readers import ReplicateReader
from zijax.studies.record import unit_of
from zijax.studies.replicate import Replicate, ReplicateFit, TrueLaw, for_program
from zijax.studies.truth import TrueValues

Fits = dict[str, AnalysisFit]


class Experiment(Module):
    generator: DataGenerator
    values: TrueValues
    key: PRNGKeyArray
    fitters: dict[str, Fitter]
    testers: dict[str, Tester]
    intervals: Intervals
    readers: dict[str, ReplicateReader]
    """By the key of their result."""
    counts_rows: bool = static()
    """Whether an analysis may have other than n rows."""

    @property
    def program_key(self) -> Hashable:
        """Equal for settings that share their compiled program."""
        leaves, structure = jax.tree.flatten(self)
        return structure, (*map(np.shape, leaves),)

    def draw(self, index: Int[Array, ""]) -> tuple[Data, dict[str, AnalysisRows]]:
        return _drawn.if_host(self.generator, self.values, self.key, self.fitters, index)

    def fit(
        self, index: Int[Array, ""], maxima: Mapping[str, Maximum] | None = None
    ) -> tuple[Data, Fits]:
        (data, samples), known = self.draw(index), maxima or {}
        return data, {k: fitter(samples[k], known.get(k)) for k, fitter in self.fitters.items()}

    def for_readers(self, fits: Fits) -> Fits:
        if not on_host():
            return fits
        return {name: for_program(fit, self.fitters[name].model) for name, fit in fits.items()}

    def view(self, data: Data, fits: Fits) -> Replicate:
        return _view(self.generator.truth, self.values, self.fitters, data, fits)

    def only(self, units: Collection[str]) -> "Experiment":
        """With what these analyses, tests and statistics need."""
        testers = {name: own for name, own in self.testers.items() if f"test/{name}" in units}
        readers = {key: own for key, own in self.readers.items() if unit_of(key) in units}
        needed = {name for own in testers.values() for name in own.analyses}
        needed |= {name for own in readers.values() for name in own.reads}
        fitters = {k: v for k, v in self.fitters.items() if k in needed or f"analysis/{k}" in units}
        return replace(self, fitters=fitters, testers=testers, readers=readers)


def _view(
    truth: TruePredictors | None,
    values: TrueValues,
    fitters: dict[str, Fitter],
    data: Data,
    fits: Fits,
) -> Replicate:
    data, law = data._replace(designs=[]), None  # the designs are those of all the analyses
    if truth is not None and data.eta is not None:
        law = TrueLaw(dependence_of(truth.model).family, data.eta, data, truth, values)
    named = {
        k: ReplicateFit.of(fit, replace(fitters[k], design=0), data) for k, fit in fits.items()
    }
    return Replicate(named, values.parameters, data, law)


@unoptimized_jit
def _drawn(
    generator: DataGenerator,
    values: TrueValues,
    key: PRNGKeyArray,
    fitters: dict[str, Fitter],
    index: Int[Array, ""],
) -> tuple[Data, dict[str, AnalysisRows]]:
    data = generator(values, key, index)
    return data, {name: fitter.sample_of(data) for name, fitter in fitters.items()}


@unoptimized_jit
def _read(experiment: Experiment, data: Data, fits: Fits) -> dict[str, Array]:
    view = experiment.view(data, fits)
    return {key: reader(view) for key, reader in experiment.readers.items()}


def run_replicate(experiment: Experiment, index: Int[Array, ""]) -> dict[str, Array]:
    return row_of(experiment, *experiment.fit(index))


def _of_fit(
    experiment: Experiment, fitter: Fitter, key: PRNGKeyArray, fit: AnalysisFit
) -> dict[str, Array]:
    reported = fit.reported
    row = {
        "estimate": limits_of(reported),
        "se": reported.se,
        "loglik": xp.where(reached_supremum(reported.status), reported.loglik, np.nan),
        "status": xp.asarray(reported.status).astype(np.int8),
    }
    if fit.maximum.smoothing is not None:
        row["df"] = xp.asarray(fit.maximum.df, float)
    if fitter.has_t_law:
        row["error_df"] = xp.asarray(fit.cluster_count - 1, float)
    if experiment.counts_rows:
        row["rows"] = xp.sum(fit.rows.weights)
    return row | experiment.intervals(fit, key)


def row_of_fits(experiment: Experiment, fits: Fits, key: PRNGKeyArray) -> dict[str, Array]:
    """`key` is for intervals that resample. The row's keys are part of the checkpoint format."""
    return {
        f"{kind}/{name}": values
        for name, fit in fits.items()
        for kind, values in _of_fit(experiment, experiment.fitters[name], key, fit).items()
    }


def row_of(experiment: Experiment, data: Data, fits: Fits) -> dict[str, Array]:
    row = row_of_fits(experiment, fits, data.keys.intervals)
    for name, tester in experiment.testers.items():
        row[f"test/{name}"] = tester(fits, data.designs, data.keys.tests)
    if experiment.readers:
        row |= _read.if_host(experiment, data, experiment.for_readers(fits))
    return row
