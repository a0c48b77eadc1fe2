"""The series for a Tweedie law that is changed at zero, against the integral of its cdf."""

import numpy as np
import pytest

import zijax as zj
from zijax.reporting.predictive import PredictiveLaw


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["inflate", "hurdle"])
def test_the_series_is_the_integral(structure, data, monkeypatch):
    data["amount"] = np.random.default_rng(1).gamma(2 * data.y, 0.5)
    fit = zj.fit("amount ~ x", data, family=zj.core.Tweedie(1.4), **{structure: "~ z"})
    monkeypatch.setattr(PredictiveLaw, "tails", None)  # so that nothing is integrated
    by_series = zj.scores(fit, data[:12], kinds="rps")
    monkeypatch.undo()
    monkeypatch.setattr(PredictiveLaw, "_tweedie_scores", lambda *_: None)
    np.testing.assert_allclose(
        by_series["rps"], zj.scores(fit, data[:12], kinds="rps")["rps"], 1e-4
    )
