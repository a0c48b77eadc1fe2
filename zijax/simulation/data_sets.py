"""The fitted responses beside simulated ones, and their comparison without a refit.

If the model and its coefficients are right, the data sets are exchangeable, and so the rank of any
statistic of the data is uniform. That also holds given one draw of the random effects from their
law given the data (Waagepetersen, 2006). But the coefficients were fitted to the first data set
alone. So a statistic is first freed of its regression on the scores of the coefficients, which
makes it insensitive to their error, as in Neyman's C(α) test.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from zijax.compilation.host import fused, host
from zijax.compilation.jit import quick_jit
from zijax.diagnostics.plausible import plausible_law
from zijax.errors import ModelError, warn
from zijax.families.kernels import Unprepared
from zijax.formula.columns import Numbers, ranks
from zijax.hypotheses.score import Departure, JointDeparture
from zijax.inference.driving import driving
from zijax.inference.fitted import Fitted
from zijax.inference.target import target_of
from zijax.models.rows import HOST_ROWS, Design, Rows
from zijax.parallel.batches import run_replicates
from zijax.parallel.padding import pad, padded_size
from zijax.problem.rows_used import copies_of
from zijax.simulation.redrawing import Recursion, recursion_of
from zijax.simulation.responses import draw_at, draw_for
from zijax.solvers.derivatives import column_sums
from zijax.solvers.joint import Joint
from zijax.solvers.row_derivatives import density_derivatives

BySet = Float[np.ndarray, "sets columns"]

_SPARE_SETS = 10
_STACKED_ROWS, _LEAST_STACK = 2**13, 4
_HUBER_STEPS, _HUBER_BOUND = 50, 4.0
"""The bound is in median absolute residuals, and so about 2.7 standard deviations."""


@quick_jit
def _following(recursion: Recursion, rows: Rows) -> Rows:
    return recursion.following(rows)


class DataSets(NamedTuple):
    responses: Float[np.ndarray, "sets observations"]
    """The first are the fitted ones."""
    copies: Int[np.ndarray, " observations"]
    """The row of each observation. A row of weight 3 is three."""
    eta: dict[str, Numbers] | None
    """The observations' predictors, if they are independent and the same in every data set."""

    @classmethod
    def of(
        cls, fitted: Fitted, count: int, seed: int, random: str, purpose: str, draws: int = 1
    ) -> "DataSets":
        """Conditional simulations share so many `draws` of the random effects."""
        problem, dependence = fitted.problem, fitted.problem.dependence
        problem.law._require_one_response(f"A {purpose}")
        copies, eta = copies_of(problem, purpose, 24 * (count + 1)), None
        if dependence.is_independent or (dependence.has_random_effects and random != "population"):
            law, drawn = plausible_law(fitted, min(draws, count), seed, random)
            drawn = [{name: values[copies] for name, values in own.items()} for own in drawn]
            shares = np.array_split(np.arange(count), len(drawn))
            found = [
                draw_at(law, own, len(share), (seed + k) % 2**64)
                for k, (own, share) in enumerate(zip(drawn, shares, strict=True))
            ]
            eta = drawn[0] if len(drawn) == 1 else None
        else:
            target = target_of(problem, None, random=random, drawing=True)
            if np.any(problem.weights != 1):
                target = replace(target, rows=target.rows.select(copies))
            found = [draw_for(fitted, target, count, seed, random)]
        return cls(np.concatenate([problem.response[copies][None], *found]), copies, eta)

    def normal_scores(self) -> Float[np.ndarray, "sets observations"]:
        """Of each response's mid-rank among the data sets."""
        from scipy.special import ndtri
        from scipy.stats import rankdata

        count, size = self.responses.shape
        scores = np.empty((count, size), np.float32)
        table = ndtri(np.arange(2 * count + 1) / (2 * count + 2))
        for start in range(0, size, step := max(1, 2**20 // count)):
            twice = 2 * rankdata(self.responses[:, start : start + step], axis=0)
            scores[:, start : start + step] = table[twice.astype(np.intp)]
        return scores

    def scores_given_predictors(self, fitted: Fitted) -> BySet:
        """Of the coefficients in the law of a row, as if the random effects were offsets."""
        assert self.eta is not None
        law, size = fitted.problem.law, len(self.copies)
        designs, found = fitted.problem.rows.select(self.copies).designs, []
        for start in range(0, len(self.responses), step := max(1, HOST_ROWS // size)):
            some = self.responses[start : start + step]
            eta = {name: np.tile(values, len(some)) for name, values in self.eta.items()}
            with host():
                first = density_derivatives(law, Unprepared(some.ravel()), eta).first
                found += [
                    np.concatenate(
                        [column_sums(designs[p], first[p][at : at + size]) for p in law.parts]
                    )
                    for at in range(0, some.size, size)
                ]
        return np.array(found)

    def scores(
        self,
        fitted: Fitted,
        progress: bool | None,
        departure: Departure | None = None,
        design: Design | None = None,
    ) -> BySet:
        """The gradient of each one's log-likelihood at the estimate, and then along a departure."""
        problem, size, count = fitted.problem, len(self.copies), len(self.responses)
        model, rows = problem.model, problem.rows
        assert isinstance(model, Joint)
        recursion = recursion_of(
            problem, problem.columns, rows.select(self.copies).context, rows.size
        )
        # A small data set costs mostly Python's overhead, which those in one stack share.
        width = min(count, _STACKED_ROWS // size) if model.can_stack and recursion is None else 1
        width = width if width >= _LEAST_STACK else 1
        if width > 1 or np.any(problem.weights != 1):
            rows, design = _stacked(rows, design, self.copies, width)
        if width > 1:
            model = problem.specification.model_for(problem.recipe, rows.context)
            assert isinstance(model, Joint)
        larger = JointDeparture(model, model) if departure is None else departure.around(model)

        def of_stack(responses: np.ndarray, index: int) -> np.ndarray:
            chosen = (index * width + np.arange(width)) % count
            own = rows.replace(response=pad(responses[chosen].ravel(), rows.size))
            if recursion is not None:
                with fused():
                    own = jax.device_get(_following(recursion, own))
            if width == 1:
                return larger.gradient(own, fitted.maximum.coef, design)[None]
            units, firsts = np.unique(larger.null.units(own)[0][: width * size], return_index=True)
            by_unit = larger.unit_scores(own, fitted.maximum.coef, design)[:, units]
            return np.transpose([np.bincount(firsts // size, values) for values in by_unit])

        with driving(problem), host():
            found = run_replicates(
                of_stack,  # type: ignore[arg-type]
                self.responses,
                -(-count // width),
                working_bytes=rows.size * rows.working_bytes,
                output_bytes=8 * width * rows.width,
                progress=progress,
                label="simulations",
            )
        return np.concatenate(found)[:count]


def _stacked(
    rows: Rows, design: Design | None, chosen: Int[np.ndarray, " observations"], width: int
) -> tuple[Rows, Design | None]:
    """The chosen rows `width` times over, each time in groups of their own; padded."""
    length = padded_size(total := width * len(chosen))
    places = pad(np.tile(chosen, width), length).astype(np.intp)
    sets = pad(np.repeat(np.arange(width), len(chosen)), length)
    rows = rows.select(places).replace(weights=pad(np.ones(total), length, 0))
    if width > 1:
        series, codes = jax.tree.map(
            partial(ranks, sets), (rows.context.given_series, rows.context.codes)
        )
        rows = rows.replace(context=rows.context._replace(given_series=series, codes=codes))
    return rows, jax.tree.map(lambda array: array[..., places], design)


def _basis(columns: BySet) -> BySet:
    """Orthonormal, of the centred columns."""
    centred = columns - columns.mean(axis=0)
    sizes = np.linalg.norm(centred, axis=0)
    varies = sizes > 1e-10 * np.linalg.norm(columns, axis=0)
    axes, spreads, _ = np.linalg.svd(centred[:, varies] / sizes[varies], full_matrices=False)
    return axes[:, spreads > 1e-7]


def usable_sets(values: BySet) -> np.ndarray:
    """Those whose values are all finite, after a warning about the others."""
    usable = np.isfinite(values).all(axis=1)
    if not usable[0]:
        raise ModelError("The statistic of the data is not finite. Look for a wild response.")
    if failed := np.sum(~usable):
        warn(f"{failed} of {len(values) - 1} replicates failed, and take no part in the check.")
    return usable


def freed_of_scores(statistics: BySet, scores: BySet, argument: str) -> BySet:
    """Studentized residuals of a regression on the scores; 0 where those explain it all."""
    count, needed = len(scores), 2 * scores.shape[1] + _SPARE_SETS
    if count <= needed:
        raise ModelError(
            f"To allow for the estimation of {scores.shape[1]:,} coefficients takes at least "
            f"{needed:,} simulated data sets. Raise {argument}=."
        )
    basis = _basis(scores)
    # Fitting also shrinks a sum of squares, by about the squared length of the score.
    basis = _basis(np.column_stack([basis, np.sum(basis**2, axis=1)]))
    basis = np.column_stack([np.full(count, count**-0.5), basis])
    # Huber's regression, since one zero where the mean is large can outweigh all other data sets.
    left = statistics - np.median(statistics, axis=0)
    spread = np.mean(np.abs(left), axis=0)
    left = left - basis @ (basis.T @ left)
    is_explained = np.mean(np.abs(left), axis=0) <= 1e-7 * spread
    for _ in range(_HUBER_STEPS):
        bound = _HUBER_BOUND * np.median(np.abs(left), axis=0)
        left = left - basis @ (basis.T @ np.clip(left, -bound, bound))
    room = np.maximum(1 - np.sum(basis**2, axis=1, keepdims=True), 1e-12)
    return np.where(is_explained, 0, left / np.sqrt(room))
