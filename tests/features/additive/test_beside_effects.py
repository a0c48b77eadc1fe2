"""A smooth beside random slopes and crossed factors, against mgcv's REML."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from paths import REFERENCES

import zijax as zj
from zijax.features.mixed import blocks

R = json.loads((REFERENCES / "reml.json").read_text())
DATA = pd.DataFrame(json.loads((REFERENCES / "mixed.json").read_text())["data"])


@pytest.mark.slow
@pytest.mark.parametrize(("family", "is_sparse"), [("poisson", True), ("gaussian", False)])
def test_mgcv_agrees(family, is_sparse, monkeypatch):
    if is_sparse:
        monkeypatch.setattr(blocks, "_MOST_DENSE_WORK", 0)
    data, expected = (
        DATA.assign(y=R["wave"] if family == "poisson" else DATA.level),
        R["smooths"][family],
    )
    fit = zj.fit('y ~ x + s(z, bs="cr") + (1 + x || g) + (1 | h)', data, family=family)
    assert isinstance(fit._fitted.problem.model, blocks.SparseLatent) == is_sparse
    assert fit.smooths()["edf"].item() == pytest.approx(expected["edf"], abs=0.01)
    assert_allclose(fit.variance_components()["estimate"], expected["sd"], rtol=2e-3)
    curve = fit.smooth_curve('s(z, bs="cr")', at=expected["at"])
    assert np.all(np.abs(curve["estimate"] - expected["curve"]) < 0.05 * curve["std_error"])
    # mgcv's errors take the smoothing parameter as known.
    assert_allclose(curve["std_error"] / expected["se"], 1.05, atol=0.05)
