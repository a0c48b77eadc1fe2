"""What a search for a sample size must know of its trial: the clusters, and the null."""

import math
from collections.abc import Mapping

import numpy as np

from zijax.formula.columns import as_factor
from zijax.hypotheses.wald import read_hypothesis
from zijax.studies.analysis import Analysis
from zijax.studies.clusters import ClusterTable
from zijax.studies.covariates import CovariateTable
from zijax.studies.fitting import pilot_problem
from zijax.studies.grid import GridKey
from zijax.studies.planned import PlannedTest
from zijax.studies.refits import plain_problem
from zijax.studies.setting import Mechanism
from zijax.studies.sources import CellRequest

_DIVISIBLE = 5040


def whole_step(mechanism: Mechanism, analyses: Mapping[str, Analysis]) -> int:
    """The step in n that adds whole clusters, or one row to each if their number is fixed."""
    if isinstance(source := mechanism.origin, CovariateTable):
        return 1 if source.redraw else len(source.weights)
    if isinstance(source, ClusterTable):
        return source.step
    models = [*filter(None, [mechanism.default_analysis]), *analyses.values()]
    names = {name for one in models for own in one._groupings for name in own}
    if not names:
        return 1
    sizes = _DIVISIBLE, 2 * _DIVISIBLE
    bound = [source.at(CellRequest(size, 0, mechanism.parameters)) for size in sizes]
    if bound[0].size > _DIVISIBLE:  # n counts the clusters, or the rows of each
        return 1
    tables = [own.pilot().table for own in bound]
    steps = []
    for name in names & set(tables[0].names):
        few, many = (as_factor(table.column(name)).counts() for table in tables)
        if len(few) == len(many):
            steps += [len(few)] * bool(np.ptp(few) <= 1)
        elif np.sum(many != many.max()) <= 1:  # the last may be cut short
            steps.append(int(many.max()))
    return math.lcm(*steps)


def null_values(
    mechanism: Mechanism, test: PlannedTest, analyses: Mapping[str, Analysis], size: int, seed: int
) -> dict[GridKey, list[float]] | None:
    """A grid with the nearest true coefficients that satisfy the null, if it is about those."""
    setting = mechanism.at_size(size, seed, None, [*analyses.values()])
    problems = [
        plain_problem(setting, own) if own._is_refitted else pilot_problem(setting, name, own)
        for name, own in ((name, analyses[name]) for name in test._analyses)
    ]
    if None in problems or not setting.values({}).coef:
        return None
    labels = [problem.parameters.labels for problem in problems if problem]
    if test._kind == "wald":
        matrix, values = read_hypothesis(
            test._options["hypothesis"], test._options["value"], labels[0]
        )
    elif test._kind == "lrt" and set(labels[0]) < set(labels[1]):
        tested = [label not in labels[0] for label in labels[1]]
        if {part for part, _ in labels[0]} != {part for part, _ in labels[1]}:
            return None  # a part that the null lacks is at a boundary, and not at zero
        matrix, values = np.eye(len(tested))[tested], np.zeros(sum(tested))
    else:
        return None
    used, coef = np.any(matrix, axis=0), setting.named_coefficients({})
    named = [label for label, is_used in zip(labels[-1], used, strict=True) if is_used]
    if not set(named) <= set(coef):
        return None
    true = np.array([coef[label] for label in named])
    true -= np.linalg.pinv(matrix[:, used]) @ (matrix[:, used] @ true - values)
    return {label: [value] for label, value in zip(named, true.tolist(), strict=True)}
