"""The prior that the penalties of s() and te() stand for."""

import numpy as np

from zijax.bayes.coefficients import SmoothingPrior, StartingValues
from zijax.bayes.priors import scale_hyper
from zijax.features.additive.smoother import AdditiveSmoother
from zijax.features.additive.terms import places_of_term, smooths_of
from zijax.models.stacked import dense
from zijax.problem.problem import Problem


def smoothing_prior(problem: Problem, start: StartingValues, free: np.ndarray) -> SmoothingPrior:
    """A smooth's sd is the root mean square that its penalty alone allows the curve."""
    smoother = problem.solver().smoother
    assert isinstance(smoother, AdditiveSmoother)
    places = [
        j
        for term in smooths_of(problem)
        for j in places_of_term(problem, term)[np.isin(term.columns, term.penalized)]
    ]
    own = problem.parameters.transform[places].argmax(axis=1)
    roughness, chosen = np.array(smoother.roughness)[:, own], np.array(smoother.chosen)
    designs = [
        np.ones((1, problem.rows.size)) if d is None else dense(d)
        for d in map(problem.rows.designs.get, problem.model.parts)
    ]
    squares = np.concatenate(
        [np.average(d**2, axis=1, weights=problem.rows.weights) for d in designs]
    )[own]
    sizes = np.sum(np.divide(squares, roughness, 0 * roughness, where=roughness > 0), axis=1)
    labels = [label for term in smooths_of(problem) for label in term.penalties]
    hypers = [
        scale_hyper(
            ("smooth", f"sd({name if part == 'main' else f'{part}.{name}'})"),
            start.unit_of(problem, part),
        )
        for (part, name), is_chosen in zip(labels, chosen, strict=True)
        if is_chosen
    ]
    held = np.asarray(smoother.parameters)[~chosen] @ roughness[~chosen]
    return SmoothingPrior(
        tuple(np.searchsorted(free, places).tolist()),
        (roughness * sizes[:, None])[chosen],
        held,
        hypers,
    )
