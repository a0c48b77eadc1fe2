"""All that a posterior holds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import numpy as np

from zijax.bayes.bridge import Evidence
from zijax.bayes.coefficients import reported
from zijax.bayes.components import Component, LevelDraws, ModelAddition
from zijax.bayes.density import Draw
from zijax.bayes.priors import Label
from zijax.problem.problem import Problem


@dataclass(frozen=True)
class PosteriorRecord:
    problem: Problem
    additions: list[ModelAddition]
    components: list[Component]
    draws: Draw
    chains: int
    hyper_labels: list[Label | None]
    """None for those that mean nothing alone."""
    priors: list[str]
    """In words, for each of `labels`."""
    method: str
    """One of "nuts", "svi" and "prior"."""
    seed: int
    statistics: dict[str, np.ndarray]
    notes: list[str]
    """Of the method, beyond what the draws show."""
    evidence: Callable[[], Evidence] | None = None

    def __getstate__(self) -> dict[str, object]:
        """As in a file, the evidence is computed first, since a prior may be any code."""
        evidence = self.evidence and partial(Evidence, *self.evidence())
        arrays = jax.device_get({"draws": self.draws, "components": self.components})
        return vars(self) | arrays | {"evidence": evidence}

    @property
    def count(self) -> int:
        return len(self.draws.coef)

    @cached_property
    def labels(self) -> list[Label]:
        own = [
            label
            for label, shown in zip(
                self.problem.parameters.labels, reported(self.problem), strict=True
            )
            if shown
        ]
        return own + [label for label in self.hyper_labels if label is not None]

    @cached_property
    def values(self) -> np.ndarray:
        """Draws by labels."""
        problem, hypers = self.problem, list(map(np.asarray, self.draws.hypers))
        coef = np.where(
            problem.parameters.redundant, np.nan, self.draws.coef @ problem.parameters.transform.T
        )
        shown = [
            e.report(h, c)
            for e, h, c in zip(self.additions, hypers[1:], self.components, strict=True)
        ]
        named = np.array([label is not None for label in self.hyper_labels], bool)
        return np.hstack([coef[:, reported(problem)], np.hstack([hypers[0], *shown])[:, named]])

    def by_chain(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.chains, -1, *values.shape[1:])

    def levels(self) -> Iterator[LevelDraws]:
        for k, addition in enumerate(self.additions):
            own = np.asarray(self.draws.hypers[k + 1]), self.draws.effects[k]
            yield from addition.levels(self.problem, self.components[k], *own)
