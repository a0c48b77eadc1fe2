"""The marginal likelihood by bridge sampling (Meng and Wong, 1996)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from numpyro.diagnostics import effective_sample_size
from scipy.special import expit, logsumexp

from zijax.bayes.nuts import Samples
from zijax.bayes.priors import Vector
from zijax.bayes.whitening import Standard, Whitened
from zijax.compilation.jit import quick_jit


class Evidence(NamedTuple):
    estimate: float
    """Of the log marginal likelihood."""
    std_error: float
    """From the finite number of draws."""


@dataclass(frozen=True)
class BayesFactor:
    """In favour of the first model.

    Attributes:
        log: its natural logarithm.
        log_std_error: the Monte Carlo error of that, which is the factor's relative error.
    """

    factor: float
    log: float
    log_std_error: float


@quick_jit
def _log_densities(whitened: Whitened, standard: Standard) -> Vector:
    return lax.map(whitened.log_density, standard)


def evidence(whitened: Whitened, sampled: Samples, chains: int, seed: int) -> Evidence:
    """The first half of each chain shapes the normal proposal, and the second meets its draws.

    The error is that of Frühwirth-Schnatter (2004).
    """
    from scipy import stats  # slow to import, and only needed here

    assert sampled.standard is not None and sampled.statistics is not None
    names = sorted(sampled.standard, reverse=True)
    points = np.hstack([sampled.standard[name] for name in names])
    points, top = points.reshape(chains, -1, points.shape[1]), sampled.standard["top"].shape[1]
    half = points.shape[1] // 2
    early, late = (own.reshape(-1, points.shape[2]) for own in (points[:, :half], points[:, half:]))
    joint = stats.multivariate_normal(early[:, :top].mean(0), np.cov(early[:, :top].T))
    single = stats.norm(early[:, top:].mean(0), early[:, top:].std(0))
    rng = np.random.default_rng(seed)
    proposed = np.hstack(
        [
            joint.rvs(len(late), rng).reshape(-1, top),
            single.rvs((len(late), late.shape[1] - top), rng),
        ]
    )
    with jax.enable_x64(True):
        log_densities = _log_densities(
            whitened, dict(zip(names, np.hsplit(proposed, [top]), strict=False))
        )
    own_log_densities = sampled.statistics["lp"].reshape(chains, -1)[:, half:].ravel()
    own, other = (
        np.nan_to_num(log_density, nan=-np.inf)
        - joint.logpdf(at[:, :top])
        - single.logpdf(at[:, top:]).sum(1)
        for log_density, at in ((own_log_densities, late), (np.asarray(log_densities), proposed))
    )
    level = np.median(own)
    for _ in range(1000):
        step = logsumexp(-np.logaddexp(0, level - other)) - logsumexp(-np.logaddexp(0, own - level))
        level += step
        if abs(step) < 1e-9:
            break
    inner, outer = expit(level - own), expit(other - level)
    effective = min(len(own), float(effective_sample_size(inner.reshape(chains, -1))))
    variance = inner.var() / inner.mean() ** 2 / effective + outer.var() / outer.mean() ** 2 / len(
        outer
    )
    return Evidence(float(level + whitened.log_volume), float(np.sqrt(variance)))
