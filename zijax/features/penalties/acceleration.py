"""Anderson's acceleration of the last steps of a fit, on the host.

Those converge only linearly, since the penalty follows the information, a dispersion takes steps
of its own, and the curvature may be an earlier one.
"""

from typing import NamedTuple

import numpy as np

from zijax.models.rows import Coefficients

_DEPTH = 3
_FAST = 0.03
"""Steps that shrink by this factor need no help."""


class History(NamedTuple):
    """Of the latest steps that kept every sign and grew shorter."""

    ends: tuple[Coefficients, ...] = ()
    moves: tuple[Coefficients, ...] = ()

    def after(self, start: Coefficients, end: Coefficients) -> "History":
        if (np.sign(start) != np.sign(end)).any():
            return History()
        move = end - start
        if self.moves and move @ move >= max(own @ own for own in self.moves[-2:]):
            return History((end,), (move,))
        return History((*self.ends[-_DEPTH:], end), (*self.moves[-_DEPTH:], move))

    def limit(self, reach: float) -> Coefficients | None:
        """Where the steps seem to lead, if that is near and has the same signs."""
        if len(self.moves) < 2:
            return None
        end, (before, move) = self.ends[-1], self.moves[-2:]
        if len(self.moves) == 2 and move @ move < _FAST**2 * (before @ before):
            return None
        changes = move - np.array(self.moves[:-1])
        products = changes @ changes.T
        products.ravel()[:: len(changes) + 1] *= 1 + 1e-8
        if not products.diagonal().all():
            return None
        further = np.linalg.solve(products, changes @ move) @ (np.array(self.ends[:-1]) - end)
        is_sound = np.abs(further).max() < reach and (np.sign(end + further) == np.sign(end)).all()
        return end + further if is_sound else None
