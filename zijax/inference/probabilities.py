"""Each row's log-probability at predictors that are given."""

from functools import partial
from typing import Any

import jax

from zijax.families import Family
from zijax.numerics.arrays import Predictors, Values
from zijax.parallel.compilation import quick_jit
from zijax.parallel.padding import map_rows


@quick_jit
def _log_prob(law: Family, y: Values, eta: Predictors) -> Values:
    return law.log_prob(y, eta)


def log_probabilities(law: Family, y: Any, eta: Any) -> Any:
    with jax.enable_x64(True):
        return map_rows(partial(_log_prob, law), y, eta)
