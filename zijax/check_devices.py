"""Check zijax's answers on this machine's devices, and time its usual work there.

Run it as `python -m zijax.check_devices`. It ends with status 1 if any answer is wrong.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray
from scipy import special, stats

import zijax as zj
from zijax.solvers.estimate import PRECISIONS

Result = TypeVar("Result")
Numbers = Float[np.ndarray, "..."]

_FITS = [("ZIP", "poisson", 2, 2), ("ZINB", "negbin", 2, 2), ("ZIP", "poisson", 20, 10)]
_COMPARED = 16
"""So many replicates are fitted again on the CPU."""
_STEP = 0.05
_LARGEST_GAP = 0.01


class DeviceTrial(NamedTuple):
    work: str
    precision: str
    first: float
    """Seconds, with the compilation."""
    again: float
    gap: float
    """The largest error of an estimate or of its standard error, in standard errors."""

    @property
    def is_right(self) -> bool:
        return self.gap < _LARGEST_GAP

    def __str__(self) -> str:
        times, verdict = f"{self.first:>8.2f} s{self.again:>9.3f} s", self.is_right
        return f"{self.work:<44}{self.precision:<9}{times}{self.gap:>10.0e}  " + (
            "right" if verdict else "WRONG"
        )


def _twice(work: Callable[[], Result]) -> tuple[Result, float, float]:
    began = time.perf_counter()
    work()
    between = time.perf_counter()
    return work(), between - began, time.perf_counter() - between


def _data(rows: int, family: str, main: int, zero: int) -> tuple[str, pd.DataFrame]:
    """`main` and `zero` count the columns of the two parts, with their intercepts."""
    rng, names = np.random.default_rng(1), [f"x{k}" for k in range(1, main)]
    data = pd.DataFrame(rng.normal(size=(rows, len(names))), columns=names)
    mean = np.exp(1 + 0.4 * data["x1"]) * (rng.gamma(2, 0.5, rows) if family == "negbin" else 1)
    y = rng.poisson(mean) * (rng.uniform(size=rows) > special.expit(-0.5 + 0.5 * data["x1"]))
    return f"y ~ {' + '.join(names)} | {' + '.join(names[: zero - 1])}", data.assign(y=y)


def _log_likelihood(data: pd.DataFrame, parts: Sequence[str], coef: Numbers) -> float:
    """By SciPy. `parts` names the part of each coefficient."""
    y, x = data["y"].to_numpy(), data.drop(columns="y").to_numpy()
    of_part = {part: coef[np.equal(parts, part)] for part in parts}
    eta = {part: own[0] + x[:, : len(own) - 1] @ own[1:] for part, own in of_part.items()}
    mean = np.exp(eta["main"])
    if "dispersion" in eta:
        size = np.exp(eta["dispersion"])
        counts = stats.nbinom.logpmf(y, size, size / (size + mean))
    else:
        counts = stats.poisson.logpmf(y, mean)
    mixed = np.where(y == 0, np.logaddexp(eta["zero"], counts), counts)
    return float(np.sum(mixed + special.log_expit(-eta["zero"])))


def _gap_of_fit(fit: "zj.Fit", data: pd.DataFrame) -> float:
    """Along any line, SciPy's likelihood must be level, and curve as the covariance says."""
    if fit.status != "converged":
        return np.inf
    coef, root = fit.coef.to_numpy(), np.linalg.cholesky(fit.vcov.to_numpy())
    height = partial(_log_likelihood, data, [part for part, _ in fit.coef.index])
    top, gaps = height(coef), []
    for line in np.random.default_rng(2).normal(size=(3, len(coef))):
        step = _STEP * root @ line / np.linalg.norm(line)
        ahead, behind = height(coef + step) - top, height(coef - step) - top
        gaps += [(ahead - behind) / (2 * _STEP), (1 + (ahead + behind) / _STEP**2) / 2]
    # In float32 the designs stay rounded, which moves the height a little.
    return float(np.max(np.abs([*gaps, (fit.loglik - top) / np.sqrt(len(data))])))


def _gap_of_replicates(found: Numbers, expected: Numbers) -> float:
    """Each holds the estimates and the standard errors of some replicates."""
    gaps = (found[:, : expected.shape[1]] - expected) / expected[1]
    return float(np.max(np.abs(gaps[:, np.isfinite(expected[1]).all(axis=1)])))


def _uniform_x(key: PRNGKeyArray, n: int) -> dict[str, jax.Array]:
    return {"x": jax.random.uniform(key, (n,))}


def _bootstrap(fit: "zj.Fit", count: int, **options: object) -> Numbers:
    found = fit.bootstrap(count, 1, progress=False, **options)._replicates  # type: ignore[arg-type]
    return np.array([found.coef, found.se])


def _study(count: int, **options: object) -> Numbers:
    coef = {"main": [3, -1.5], "zero": [0.5, -0.5]}
    scenario = zj.Scenario("y ~ x | x", coef=coef, covariates=_uniform_x)
    found = zj.study(scenario, 250, count, 1, progress=False, **options).replicates()  # type: ignore[arg-type]
    wide = found.set_index(["replicate", "part", "term"]).unstack(["part", "term"])
    return np.array([wide["estimate"], wide["std_error"]])


def trials(scale: float, precision: str) -> Iterator[DeviceTrial]:
    """On all the devices of this process. `scale` multiplies the rows and the replicates."""
    options, rows = {"mesh": jax.local_devices(), "precision": precision}, int(1e6 * scale)
    for name, family, main, zero in _FITS:
        formula, data = _data(rows, family, main, zero)
        fit, first, again = _twice(partial(zj.fit, formula, data, family=family, **options))
        work = f"{name}, {rows:,} rows, {main} + {zero} columns"
        yield DeviceTrial(work, precision, first, again, _gap_of_fit(fit, data))
    small = zj.fit(*_data(915, "negbin", 6, 6), family="negbin")
    batches: list[tuple[str, Callable[..., Numbers], int]] = [
        ("bootstrap refits of a ZINB, 915 rows", partial(_bootstrap, small), 2000),
        ("replicates of a ZIP study, 250 rows", _study, 10_000),
    ]
    for name, run, usual in batches:
        count = max(_COMPARED, int(usual * scale))
        found, first, again = _twice(partial(run, count, **options))
        with jax.default_device(jax.devices("cpu")[0]):  # so few are fitted by NumPy
            gap = _gap_of_replicates(found, run(_COMPARED))
        yield DeviceTrial(f"{count:,} {name}", precision, first, again, gap)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m zijax.check_devices", description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="of the rows and the replicates")
    parser.add_argument("--precision", choices=PRECISIONS, help="by default, both")
    given, devices = parser.parse_args(arguments), jax.local_devices()
    if not 0.002 <= given.scale < np.inf:
        parser.error("--scale must be at least 0.002, which gives 2,000 rows.")
    print(
        f"zijax {zj.__version__}, JAX {jax.__version__}: {len(devices)} × {devices[0].device_kind}"
    )
    print(f"{'Work':<44}{'Type':<9}{'First':>10}{'Again':>11}{'Gap':>10}")
    wrong = 0
    with warnings.catch_warnings(action="ignore", category=zj.FitWarning):
        for precision in [given.precision] if given.precision else PRECISIONS:
            for trial in trials(given.scale, precision):
                print(trial, flush=True)
                wrong += not trial.is_right
    print(f"{wrong} of the answers are wrong." if wrong else "Every answer is right.")
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
