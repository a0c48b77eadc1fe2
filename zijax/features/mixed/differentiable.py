"""The integral over random effects, with derivatives by the data as well as the coefficients.

The solver's expansion holds each row's derivatives fixed. Here they keep their dependence on the
weights and on the family's fields, so every derivative up to the second is exact.
"""

import jax
from jaxtyping import Float

from zijax.features.mixed.expansion import Expansion
from zijax.features.mixed.field import Field
from zijax.features.mixed.latent import PART, Latent
from zijax.features.mixed.precision import Effects
from zijax.models.rows import Coefficients, Rows
from zijax.numerics.arrays import Predictors, Tree, Values
from zijax.numerics.tangents import change, constant
from zijax.numerics.types import Array
from zijax.solvers.taylor import Taylor, contract


class _Polynomial(Taylor):
    """Autodiff sees its terms too."""

    def at(self, parts: tuple[str, ...], eta: Predictors) -> Values:
        moves = [change(eta[part]) for part in parts]
        pairs = zip(self.first, self.second, strict=True)
        return self.value + contract([a + contract(b, moves) / 2 for a, b in pairs], moves)


def _as_polynomials(tree: Tree) -> Tree:
    return jax.tree.map(
        lambda own: _Polynomial(*own), tree, is_leaf=lambda node: isinstance(node, Taylor)
    )


def _with_fixed_predictors(rows: Rows) -> Rows:
    return constant(rows).replace(response=rows.response, weights=rows.weights)


class DifferentiableLatent(Latent):
    @classmethod
    def like(cls, model: Latent) -> "DifferentiableLatent":
        return cls(**vars(model))

    def mode_of(self, rows: Rows, eta: Predictors, field: Field) -> Effects:
        # The steps of `Expansion.posterior` give the mode its derivatives.
        return Latent.mode_of(constant(self), constant(rows), eta, field)

    def expand(self, rows: Rows, coef: Coefficients) -> Expansion:
        found = super().expand(_with_fixed_predictors(rows), constant(coef))
        local, scores, bends = _as_polynomials((found.local, found.scores, found.bends))
        return found._replace(
            factor=constant(found.factor), local=local, scores=scores, bends=bends
        )

    def _at_nodes(self, rows: Rows, expansion: Expansion, coef: Coefficients) -> Taylor:
        local, bends = constant((expansion.local, expansion.bends))
        fixed = expansion._replace(local=local, bends=bends)
        return _Polynomial(*super()._at_nodes(_with_fixed_predictors(rows), fixed, constant(coef)))

    def _sums_groups_once(self, rows: Rows) -> bool:
        return False  # those sums hold the designs fixed

    def modes(self, rows: Rows, coef: Coefficients) -> tuple[Float[Array, "levels effects"], ...]:
        """For each block, on prepared rows."""
        mode = self.posterior_near(rows, coef)(coef).mode
        by_block = dict(zip(self.arrangement.order, mode, strict=True))
        pairs = zip(self.blocks, self.parameters(coef[rows.spans(self)[PART]]), strict=True)
        return tuple((block.root(own) @ by_block[k]).T for k, (block, own) in enumerate(pairs))
