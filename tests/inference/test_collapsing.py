"""A large fit whose rows repeat is solved on the distinct ones, and nothing else changes."""

import numpy as np
import pandas as pd
import pytest

import zijax as zj
from zijax.inference import collapsing

SIZE = 6000
RNG = np.random.default_rng(2)
DATA = pd.DataFrame(dict(zip("xzwt", RNG.integers(0, 3, (4, SIZE)), strict=True)))
DATA = DATA.assign(
    y=RNG.poisson(np.exp(0.2 * DATA.x)) * (RNG.uniform(size=SIZE) > 0.3),
    g=np.arange(SIZE) // 50,
    x=DATA.x.mask(DATA.index == 9),
    noise=RNG.normal(size=SIZE),
)


@pytest.fixture
def sizes(monkeypatch):
    """Of each set of distinct rows that is found, with so few rows counting as many."""
    seen, distinct = [], collapsing._distinct

    def watched(*arguments):
        found = distinct(*arguments)
        seen.append(found and found.size)
        return found

    monkeypatch.setattr(collapsing, "HOST_ROWS", 0)
    monkeypatch.setattr(collapsing, "_distinct", watched)
    return seen


@pytest.mark.parametrize(
    "options", [{}, {"weights": "w", "cov": "robust"}, {"cluster": "g"}, {"cov": "hc3"}], ids=str
)
def test_every_result_is_that_of_all_the_rows(options, sizes, monkeypatch, tmp_path):
    formula = "y ~ x + offset(t / 9) | z"
    zj.fit(formula, DATA, **options).save(tmp_path / "fit")
    monkeypatch.setattr(collapsing, "HOST_ROWS", SIZE)
    fit, expected = zj.load(tmp_path / "fit"), zj.fit(formula, DATA, **options)
    counted = DATA[DATA.w > 0] if "weights" in options else DATA
    assert sizes == [len(counted[[*"yxzt"]].dropna().drop_duplicates())]
    pd.testing.assert_frame_equal(fit.tidy(), expected.tidy(), rtol=1e-6)
    assert (fit.nobs, fit.bic) == (expected.nobs, pytest.approx(expected.bic, 1e-12))
    np.testing.assert_allclose(fit.residuals(), expected.residuals(), atol=1e-7)


def test_rows_that_mostly_differ_are_left_alone(sizes):
    zj.fit("y ~ noise", DATA)
    zj.fit("y ~ I(noise * (z > 0))", DATA)  # a third of them are very common
    zj.fit("y ~ x", DATA.sort_values(["y", "x"]))
    assert sizes == [None, None, len(DATA[["y", "x"]].dropna().drop_duplicates())]


def test_rows_with_one_key_are_compared(sizes, monkeypatch):
    monkeypatch.setattr(collapsing, "_keys", lambda arrays, some: arrays[0][0, some].astype(int))
    zj.fit("y ~ x", DATA)
    assert sizes == [None]
