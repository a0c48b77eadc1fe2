"""Fits that differ in a feature's settings are not pooled, and nor is an infinite coefficient."""

import numpy as np
import pytest

import zijax as zj

WEIGHTED = {"sampling_weights": 1}


@pytest.mark.parametrize(
    "options",
    [
        [{"fixed": {("main", "x"): 0.3}}, {"fixed": {("main", "z"): 0.3}}],
        [WEIGHTED, WEIGHTED | {"strata": "site"}],
        [WEIGHTED | {"survey": zj.Survey(domain=domain)} for domain in ("x > 0", "x < 0")],
        [{"cov": zj.NeweyWest("t", lags)} for lags in (1, 2)],
    ],
)
def test_other_settings_are_another_model(options, data):
    fits = [zj.fit("y ~ x + z", data.assign(t=np.arange(400)), **own) for own in options]
    with pytest.raises(zj.ModelError, match="different settings"):
        zj.pool(fits)


def test_a_coefficient_that_ran_off_alike_in_all_has_no_mean(data):
    data["y"] += data.site == "west"
    with pytest.warns(zj.FitWarning, match="Separation"):
        fit = zj.fit("y ~ x", data, hurdle="~ site")
    with pytest.warns(zj.FitWarning):
        assert np.isnan(zj.pool([fit, fit]).coef["zero", "site[T.west]"])


def test_a_fixed_coefficient_has_no_error(data):
    fit = zj.fit("y ~ x + z", data, fixed={("main", "z"): 0.1})
    row = zj.pool([fit, fit]).tidy().iloc[2]
    assert row["estimate"] == pytest.approx(0.1) and row[["std_error", "conf_low"]].isna().all()
