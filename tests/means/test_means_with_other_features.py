"""What the formulas fix is not tested, and what a link rules out is not reported."""

import numpy as np
import pytest

import zijax as zj


def test_a_trend_that_must_be_zero_is_zero_and_has_no_test(data):
    trend = zj.fit("y ~ site + x | z", data, form="marginal").means("site", trend="z")
    for table in (trend.table, trend.pairs().table):
        assert (table["estimate"] == 0).all() and table["p_value"].isna().all()


@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
def test_so_is_such_a_share_of_a_mixed_models_contrast(data):
    fit = zj.fit("y ~ x + (1 | site) | z", data.assign(y=data.y * (1 + (data.site == "east"))))
    share = (
        fit.contrast({"z": 0}, {"z": 1}, split=True).set_index("through").loc["conditional_mean"]
    )
    assert share["estimate"] == 0 and np.isnan(share["p_value"])


def test_polynomials_follow_the_order_of_the_formula(data):
    fit = zj.fit("y ~ C(site, Poly, levels=c('west', 'east', 'north'))", data)
    linear = fit.means("site", part="main", scale="link").polynomial().table["estimate"].iloc[0]
    assert linear == pytest.approx(np.sqrt(2) * fit.coef.iloc[1])


def test_a_mean_that_the_link_rules_out_is_nan(data):
    fit = zj.fit("y ~ x", data.assign(y=data.y + 2), link="identity")
    with pytest.warns(zj.FitWarning):
        found = fit.means("x", part="main", at={"x": [-50, 0]}).table["estimate"]
    assert np.isnan(found.iloc[0]) and found.iloc[1] == pytest.approx(fit.coef.iloc[0])
