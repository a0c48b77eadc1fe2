"""The sums of a Newton step on a GPU, where reading the rows takes most of the time.

One kernel reads the rows and writes their derivatives. For a narrow design, one more reads both and
takes all the sums. XLA will not join the two, since it counts the derivatives again for each sum.
"""

import operator
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from zijax.compilation.host import on_host
from zijax.compilation.target import current_target
from zijax.families.base import Family
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Predictors, Values
from zijax.numerics.types import Array
from zijax.solvers.row_derivatives import RowDerivatives, density_derivatives

_NARROW = 12
_SUMS_A_KERNEL = 46  # XLA limits the arrays that a kernel may read and write

Scalar = Float[Array, ""]
Sums = tuple[Scalar, Coefficients, Float[Array, "coefficients coefficients"]]
"""The log-likelihood, its gradient and its Hessian."""
Designs = dict[str, Float[Array, "columns rows"]]


def suits_gpu_sums(rows: Rows) -> bool:
    if on_host() or current_target().is_cpu or not rows.width:
        return False
    return all(design is None or hasattr(design, "ndim") for design in rows.designs.values())


@jax.custom_jvp
def _sums(terms: list[Values]) -> list[Scalar]:
    zeros = [jnp.zeros((), term.dtype) for term in terms]
    return lax.reduce(terms, zeros, lambda a, b: [*map(operator.add, a, b)], (0,))


_sums.defjvp(lambda terms, changes: (_sums(*terms), [*map(jnp.sum, *changes)]))


def _narrow_predictors(rows: Rows, model: Family, coef: Coefficients) -> Predictors:
    """As `Rows.predictors`, by elementwise sums, which join the kernel of the derivatives."""
    eta = dict(rows.offsets)
    for part, span in rows.spans(model).items():
        design = rows.designs[part]
        columns = [1] if design is None else jnp.unstack(jnp.asarray(design))
        terms = map(operator.mul, jnp.unstack(coef[span]), columns)
        eta[part] = reduce(operator.add, terms, eta.get(part, jnp.zeros((), coef.dtype)))
    return eta


def _narrow_sums(found: RowDerivatives, designs: Designs) -> Sums:
    parts = [part for part, design in designs.items() for _ in range(len(design))]
    columns = [column for design in designs.values() for column in jnp.unstack(design)]
    terms = [found.value, *(found.first[p] * x for p, x in zip(parts, columns, strict=True))]
    places = np.zeros((len(parts), len(parts)), int)
    for j, i in zip(*np.tril_indices(len(parts)), strict=True):
        places[i, j] = places[j, i] = len(terms)
        terms.append(found.second[parts[i], parts[j]] * columns[i] * columns[j])
    groups = (terms[at : at + _SUMS_A_KERNEL] for at in range(0, len(terms), _SUMS_A_KERNEL))
    sums = jnp.stack([total for group in groups for total in _sums(group)])
    return sums[0], sums[1 : 1 + len(parts)], sums[places]


def _wide_sums(found: RowDerivatives, designs: Designs) -> Sums:
    """One product for each part gives its gradient, and its blocks with the later parts."""
    parts, gradients, lines, before = [*designs], [], [], 0
    for place, part in enumerate(parts):
        weighted = [designs[other] * found.second[part, other] for other in parts[place:]]
        stack = jnp.concatenate([*weighted, found.first[part][None]])
        product = jnp.matmul(designs[part], stack.T, precision="highest")
        gradients.append(product[:, -1])
        lines.append(jnp.pad(product[:, :-1], ((0, 0), (before, 0))))
        before += len(product)
    upper = jnp.triu(jnp.concatenate(lines))
    return jnp.sum(found.value), jnp.concatenate(gradients), upper + jnp.triu(upper, 1).T


def gpu_sums(rows: Rows, model: Family, coef: Coefficients) -> Sums:
    is_narrow = rows.width <= _NARROW
    eta = _narrow_predictors(rows, model, coef) if is_narrow else rows.predictors(model, coef)
    found = jax.tree.map(rows.weigh, density_derivatives(model, rows.response, eta))
    # Without the barrier, XLA writes out more steps of the derivatives, and the columns too.
    found, given = lax.optimization_barrier((found, rows.designs))
    ones = jnp.ones((1, rows.size), coef.dtype)
    designs = {part: ones if given[part] is None else given[part] for part in model.parts}
    return (_narrow_sums if is_narrow else _wide_sums)(found, designs)
