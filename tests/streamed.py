"""Rows in files, for the tests of what follows a streamed fit. They share their compilations."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from zijax.streaming import feed, first_pass, sample, sources

FORMULA = "y ~ x + site | z"
ROWS, FILES = 9000, 3


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    """Every sum reads the files, in several chunks, and the sample is a tenth of the rows."""
    for module in (sample, first_pass):
        monkeypatch.setattr(module, "SIZE", 900)
    monkeypatch.setattr(feed, "CPU_CHUNK_BYTES", 1)
    monkeypatch.setattr(feed, "CPU_KEPT_BYTES", 0)


@pytest.fixture
def passes(monkeypatch):
    """A list that gains an entry whenever the files are read."""
    seen, read = [], sources.Parquet.batches
    monkeypatch.setattr(sources.Parquet, "batches", lambda *a, **k: seen.append(1) or read(*a, **k))
    return seen


def draw_rows(count=ROWS):
    """Sorted by x, so that the batches differ, with missing values and some weights of zero."""
    rng = np.random.default_rng(3)
    x, (z, noise) = np.sort(rng.normal(size=count)), rng.normal(size=(2, count))
    site, group = rng.choice(["west", "east", "north"], count), rng.integers(0, 150, count)
    mean = np.exp(0.6 + 0.3 * x + 0.2 * (site == "west") + rng.normal(0, 0.2, 150)[group])
    return pd.DataFrame(
        {
            "y": rng.poisson(mean) * (rng.uniform(size=count) > expit(z - 1)),
            "x": x,
            "z": np.where(rng.uniform(size=count) < 0.02, np.nan, z),
            "noise": noise,
            "site": site,
            "group": group,
            "w": rng.integers(0, 4, count),
            "band": pd.Categorical.from_codes(np.digitize(x, [-1, 1]), ["low", "mid", "high"]),
            "amount": 50 * (mean + rng.normal(size=count)),
        }
    )


def write(frame, folder):
    folder.mkdir(exist_ok=True)
    for k, rows in enumerate(np.array_split(np.arange(len(frame)), FILES)):
        frame.iloc[rows].to_parquet(folder / f"{k}.parquet", index=False)
    return folder


def _split_mix(state):
    state = (state + 0x9E3779B97F4A7C15) % 2**64
    state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    state = (state ^ state >> 27) * 0x94D049BB133111EB % 2**64
    return state ^ state >> 31


def uniforms(frame, seed, replicate, cluster=None):
    """What each row of `write` must draw, in Python's own integers."""
    if cluster is None:
        size = len(frame) // FILES
        keys = [(k // size << 40) + k % size for k in range(len(frame))]
    else:
        keys = frame[cluster].to_numpy(float).view(np.uint64).tolist()
    salt = _split_mix(_split_mix(seed) + replicate)
    return np.array([_split_mix(_split_mix(key) >> 11 ^ salt) >> 11 for key in keys]) / 2**53


def poisson_weights(frame, seed, replicate, weights=None, cluster=None):
    given = 1 if weights is None else frame[weights].to_numpy()
    drawn = uniforms(frame, seed, replicate, cluster)
    return given * stats.poisson.ppf(drawn, 1) if cluster else stats.poisson.ppf(drawn, given)
