"""What a search for a sample size must know of its trial: the clusters, and the null."""

import math
from collections.abc import Mapping

import numpy as np

from zijax.formula.columns import as_factor
from zijax.hypotheses.wald import read_hypothesis
from zijax.studies.analysis import Analysis
from zijax.studies.covariates import CovariateTable
from zijax.studies.fitting import pilot_problem
from zijax.studies.generation import TrueModel
from zijax.studies.planned import PlannedTest
from zijax.studies.truth import GridKey

_DIVISIBLE = 5040


def whole_step(true_model: TrueModel, analyses: Mapping[str, Analysis]) -> int:
    """The rows that add whole clusters, or one row to each if their number is fixed."""
    if isinstance(source := true_model.source, CovariateTable):
        return 1 if source.redraw else len(source.weights)
    names = {
        name
        for one in (true_model.model, *analyses.values())
        for own in one._groupings
        for name in own
    }
    if not names:
        return 1
    tables = [source.at_size(size, 0).pilot(size)[0] for size in (_DIVISIBLE, 2 * _DIVISIBLE)]
    steps = []
    for name in names & set(tables[0].names):
        few, many = (as_factor(table.column(name)).counts() for table in tables)
        if len(few) == len(many):
            steps += [len(few)] * bool(np.ptp(few) <= 1)
        elif np.sum(many != many.max()) <= 1:  # the last may be cut short
            steps.append(int(many.max()))
    return math.lcm(*steps)


def null_values(
    true_model: TrueModel, test: PlannedTest, analyses: Mapping[str, Analysis], size: int, seed: int
) -> dict[GridKey, list[float]] | None:
    """A grid with the nearest true coefficients that satisfy the null, if it is about those."""
    setting = true_model.at_size(size, seed)
    labels = [
        pilot_problem(setting, name, analyses[name]).parameters.labels for name in test._analyses
    ]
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
    used, coef = np.any(matrix, axis=0), setting.values({}).coef
    named = [label for label, is_used in zip(labels[-1], used, strict=True) if is_used]
    if not all(part in coef and term in setting.names[part] for part, term in named):
        return None
    true = np.array([coef[part][setting.names[part].index(term)] for part, term in named])
    true -= np.linalg.pinv(matrix[:, used]) @ (matrix[:, used] @ true - values)
    return {label: [value] for label, value in zip(named, true.tolist(), strict=True)}
