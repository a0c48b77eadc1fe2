"""Means against predictions, what is not estimable, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from every_model import MODELS, draw_data
from matplotlib.figure import Figure
from scipy import special, stats

import zijax as zj
from zijax.means import averaging, contrasts
from zijax.means.scales import Scale, interval_through

NUMBERS = ["estimate", "std_error", "conf_low", "conf_high"]
SITES = ["east", "north", "west"]


@pytest.fixture
def data(data):
    return data.assign(arm=np.where(np.arange(400) % 3, "drug", "placebo"))


@pytest.fixture
def fit(data):
    return zj.fit("y ~ site * arm + x | z", data)


def fit_with_warnings(*arguments, **options):
    with pytest.warns(zj.FitWarning):
        return zj.fit(*arguments, **options)


def assert_same(first, second, rtol=1e-7):
    first, second = (getattr(own, "table", own)[NUMBERS] for own in (first, second))
    np.testing.assert_allclose(first, second, rtol, equal_nan=False)


def test_the_tables_have_labels_and_then_numbers(fit):
    found = fit.means("site", by="arm")
    assert list(found.table) == ["site", "arm", *NUMBERS]
    assert list(found.table["site"]) == 2 * SITES
    tested = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    assert isinstance(found.pairs(), zj.Means)
    assert list(found.pairs().table) == ["contrast", "arm", *tested]
    assert list(fit.means().table) == NUMBERS
    table = found.table
    table.loc[0, "estimate"] = -1
    assert found.table["estimate"][0] > 0


@pytest.mark.parametrize("kind", ["mean", "conditional_mean", "inflation", "prob_zero", "variance"])
def test_a_mean_of_one_cell_is_a_prediction(fit, data, kind):
    found = fit.means("site", kind, by="arm", at={"z": 0.5}).table
    assert_same(found, fit.predict_interval(found.assign(x=data.x.mean(), z=0.5), kind))


def test_observed_weights_give_margins_and_cell_weights_give_group_means(data):
    fit = zj.fit("y ~ site * arm", data)
    assert_same(fit.means("site", weights="observed"), fit.margins({"site": SITES}))
    found = fit.means("site", weights="cells").table["estimate"]
    np.testing.assert_allclose(found, data.groupby("site").y.mean(), 1e-7)


@pytest.mark.parametrize("weights", ["equal", "observed", "cells"])
def test_weights_are_copies_of_rows(data, weights):
    copies, formula = np.arange(400) % 4, "y ~ site * arm + x"
    weighted = zj.fit(formula, data, weights=copies)
    repeated = zj.fit(formula, data.loc[data.index.repeat(copies)])
    assert_same(weighted.means("site", weights=weights), repeated.means("site", weights=weights))


def test_a_grid_in_many_blocks_gives_the_same(fit, monkeypatch):
    at = {"x": np.linspace(-1, 1, 150)}
    whole = fit.means("site", at=at)
    monkeypatch.setattr(averaging, "_BLOCK", 1)
    assert_same(fit.means("site", at=at), whole, 1e-12)


def test_the_coding_does_not_matter_and_a_saved_fit_gives_the_same(fit, data, tmp_path):
    other = zj.fit("y ~ relevel(site, 'west') * C(arm, Sum) + scale(x) | z", data)
    assert_same(other.means("site").consecutive(), fit.means("site").consecutive(), 1e-5)
    fit.save(tmp_path / "fit")
    assert_same(zj.load(tmp_path / "fit").means("site").pairs(), fit.means("site").pairs(), 1e-12)


def test_a_survey_has_its_own_errors_and_degrees_of_freedom(data):
    design = {"sampling_weights": 1 + np.arange(400) % 5, "cluster": np.arange(400) // 40}
    fit = zj.fit("y ~ site + x", data, **design)
    found = fit.means("site", scale="link").against("east", adjust="none").table
    columns = [*NUMBERS, "statistic", "p_value"]
    assert fit.error_df < 10
    np.testing.assert_allclose(found[columns], fit.tidy()[columns][1:3])


def test_a_factor_with_sparse_columns(data):
    fit = zj.fit("y ~ C(g) + x", data.assign(g=np.arange(400) % 70, y=data.y + 1))
    found = fit.means("g").table
    assert_same(found, fit.predict_interval(found.assign(x=data.x.mean())))


def test_a_trend_is_the_effect_at_its_point(data):
    fit = zj.fit("y ~ site * log(w) | w", data.assign(w=np.exp(data.x)))
    found = fit.means("w", by="site", trend="w", at={"w": [1e-6, 2]}).table
    for row in found.index[:3]:
        assert_same(found.loc[[row]], fit.effects("w", "mean", data=found.loc[[row]]), 1e-5)


def test_a_trend_of_a_part_passes_through_its_link(fit):
    slope, level = (fit.means("site", part="main", trend=x).table["estimate"] for x in ("x", None))
    np.testing.assert_allclose(slope, fit.coef["main", "x"] * level, 1e-7)


def test_a_contrast_that_the_formula_fixes_has_no_test(data):
    fit = zj.fit("y ~ site + arm + x", data)
    ratios = fit.means(["site", "arm"]).interaction(comparison="ratio").table
    slopes = fit.means("site", trend="x", scale="link").pairs().table
    for table, fixed in ((ratios, 1), (slopes, 0)):
        assert (table[["estimate", "conf_low", "conf_high"]] == fixed).all(axis=None)
        assert (table["std_error"] == 0).all() and table["p_value"].isna().all()


def test_contrasts_of_contrasts_are_interactions(fit):
    found = fit.means("site", by="arm")
    twice = found.pairs(comparison="ratio").pairs(by="contrast", comparison="ratio")
    assert_same(twice, found.interaction(by=[], comparison="ratio"))
    assert twice.table.iloc[0, :2].tolist() == ["drug / placebo", "east / north"]


def test_dunnetts_test_repeats_and_agrees_with_its_interval(fit):
    found = fit.means(["site", "arm"])
    table = found.against(("west", "drug")).table
    pd.testing.assert_frame_equal(found.against(("west", "drug")).table, table, check_exact=True)
    row = table["p_value"].idxmin()
    edge = found.against(("west", "drug"), level=1 - table["p_value"][row]).table.loc[row]
    assert min(abs(edge["conf_low"]), abs(edge["conf_high"])) < 2e-3 * edge["std_error"]


def test_polynomials_have_the_textbooks_weights_or_follow_the_spacing():
    even = contrasts.polynomial({"g": list("abcdefgh")}).weights
    assert even[0].tolist() == [-7, -5, -3, -1, 1, 3, 5, 7]
    assert even[5].tolist() == [1, -5, 9, -5, -5, 9, -5, 1] and len(even) == 6
    doses = np.array([0, 10, 1, 3.5])
    q, r = np.linalg.qr(np.vander(doses, increasing=True))
    found = contrasts.polynomial({"dose": doses.tolist()}).weights
    np.testing.assert_allclose(found, (q * np.sign(np.diag(r))).T[1:], atol=1e-12)


def test_other_links_and_parameters_are_transformed_back(data):
    fit = zj.fit("y ~ x | site", data, zero_link="probit")
    link, back = (fit.means("site", part="zero", scale=s).table for s in ("link", "response"))
    ends = ["estimate", "conf_low", "conf_high"]
    np.testing.assert_allclose(back[ends], special.ndtr(link[ends]))
    np.testing.assert_allclose(back.std_error, link.std_error * stats.norm.pdf(link.estimate))


def test_an_interval_stops_at_a_pole_or_a_turn_of_the_link():
    values, margins = np.array([1.0, 3]), np.array([2.0, 2])
    inverse, square = Scale(lambda x: (1 / x, -(x**-2)), 0), Scale(lambda x: (x**2, 2 * x), 0)
    found = [interval_through(scale, values, margins) for scale in (inverse, square)]
    np.testing.assert_allclose(found, [[[1 / 3, 0.2], [np.inf, 1]], [[0, 1], [9, 25]]])


def test_trials_default_to_one_only_where_that_gives_a_proportion(data):
    data = data.assign(y=np.minimum(data.y, 8))
    fit = zj.fit("cbind(y, 8 - y) ~ site", data, family="binomial")
    shares = data.groupby("site").y.mean() / 8
    np.testing.assert_allclose(fit.means("site").table["estimate"], shares)
    np.testing.assert_allclose(fit.means("site", trials=20).table["estimate"], 20 * shares)
    with pytest.raises(zj.ModelError, match="needs trials="):
        fit.means("site", "prob_zero")
    with pytest.raises(zj.ModelError, match="trials= applies"):
        fit.means("site", part="main", trials=8)


# What is not estimable


def gaps(result, column="estimate"):
    return np.flatnonzero(result.table[column].isna()).tolist()


def test_an_empty_cell_is_not_estimable(data):
    kept = data.query("site != 'north' or arm != 'placebo'")
    fit = fit_with_warnings("y ~ site * arm + x | z", kept)
    with pytest.warns(zj.FitWarning, match="1 of 6 rows are not estimable.*'north placebo'"):
        cells = fit.means("site", by="arm")
    assert gaps(cells) == gaps(cells, "conf_low") == [4] and "not estimable" in repr(cells)
    with pytest.warns(zj.FitWarning, match="not estimable"):
        assert gaps(cells.pairs()) == gaps(cells.pairs(comparison="ratio"), "p_value") == [3, 5]
        assert gaps(fit.means("site")) == gaps(fit.means("site", trend="x")) == [1]
        assert gaps(fit.means(["site", "arm"], weights="cells")) == [4]
    # None of these needs that cell.
    assert not gaps(fit.means("site", weights="cells"))
    assert not gaps(fit.means("site", "inflation"))
    assert not gaps(fit.means("site", part="main", scale="link", trend="x"))


def test_a_contrast_can_be_estimable_where_its_means_are_not(data):
    fit = fit_with_warnings("y ~ site + x + twice", data.assign(twice=2 * data.x + 1))
    plain = zj.fit("y ~ site + x", data).means("site", part="main")
    assert_same(fit.means("site", part="main"), plain)
    with pytest.warns(zj.FitWarning, match="redundant column"):
        found = fit.means("site", part="main", at={"twice": 7})
        assert gaps(found) == gaps(found.pairs()) == [0, 1, 2]
        assert gaps(fit.means(trend="x", scale="link")) == [0]
    assert_same(found.pairs(comparison="ratio"), plain.pairs(comparison="ratio"))


def test_a_separated_level_keeps_its_limit_and_has_no_error(data):
    fit = fit_with_warnings("y ~ site", data.assign(y=data.y * (data.site != "east")))
    with pytest.warns(zj.FitWarning, match="ran off"):
        assert gaps(fit.means("site", scale="link")) == [0]
        for found in (fit.means("site"), fit.means("site", part="main")):
            assert found.table["estimate"][0] < 1e-8 and gaps(found, "conf_high") == [0]
            assert not gaps(found.pairs()) and gaps(found.pairs(), "p_value") == [0, 1]
            ratios = found.against("east", comparison="ratio")
            assert gaps(ratios) == gaps(ratios, "std_error") == [0, 1]
            # The one pair that is left needs no adjustment.
            assert_same(found.pairs().table[2:], found.pairs(adjust="none").table[2:])


def test_a_level_without_extra_zeros_keeps_the_error_of_its_mean(data):
    y = np.where(data.site == "east", np.maximum(data.y, 1), data.y)
    fit = fit_with_warnings("y ~ site | site", data.assign(y=y))
    assert not gaps(fit.means("site").pairs(), "p_value")
    with pytest.warns(zj.FitWarning, match="ran off"):
        assert gaps(fit.means("site", "inflation"), "std_error") == [0]


# Other kinds of fit


QUICK = ["tied", "GEE", "lags"]
OTHERS = ["random effects", "smooth", "local"]


@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in OTHERS)]
)
def test_every_structure_gives_its_predictions(name):
    (formula, options), data = MODELS[name], draw_data()
    fit = zj.fit(formula, data, **options)
    at = {"x": [-1, 1], "z": 0.2}
    rows = pd.DataFrame(at).assign(group=[100, 101], time=0)
    if name == "lags":
        at["lag(fed)"] = rows["lag(fed)"] = 2
    mixed = name == "random effects"
    integrated, left_out = ({"random": own} if mixed else {} for own in ("population", "zero"))
    assert_same(fit.means("x", at=at), fit.predict_interval(rows, **integrated))
    assert_same(fit.means("x", at=at, **left_out), fit.predict_interval(rows, **left_out))
    found = fit.means("x", part="zero", scale="link", at=at)
    assert_same(found, fit.predict_interval(rows, "link", part="zero", **left_out))


@pytest.mark.slow
def test_a_pair_has_means_for_each_member():
    fit = zj.fit("cbind(first, second) ~ x", draw_data(), family="bivariate_poisson")
    at = {"x": [-1, 1]}
    assert_same(fit.member(2).means("x", at=at), fit.member(2).predict_interval(at))
    found = fit.means("x", part="main_1", scale="link", at=at)
    assert_same(found, fit.predict_interval(at, "link", part="main_1"))
    with pytest.raises(zj.ModelError, match="member"):
        fit.means("x")


def test_a_streamed_fit_needs_its_covariates_given(data, tmp_path):
    data.to_parquet(tmp_path / "rows.parquet")
    streamed, held = (zj.fit("y ~ site + arm + x", d) for d in (tmp_path / "rows.parquet", data))
    assert_same(streamed.means("site", at={"x": 1}), held.means("site", at={"x": 1}), 1e-6)
    with pytest.raises(zj.ModelError, match=r"The mean of 'x'.*at="):
        streamed.means("site")
    with pytest.raises(zj.ModelError, match="weights='equal'"):
        streamed.means("site", at={"x": 1}, weights="observed")


def test_fits_without_valid_errors_are_refused(data):
    with pytest.raises(zj.ModelError, match="cov='none'"):
        zj.fit("y ~ site", data, cov="none").means("site")
    with pytest.raises(zj.ModelError, match="did not converge"):
        fit_with_warnings("y ~ site | z", data, max_steps=1).means("site")


REFUSED = {
    "Did you mean 'site'": lambda fit: fit.means("sites"),
    "repeats a name": lambda fit: fit.means(["site", "site"]),
    "in both": lambda fit: fit.means("site", by="site"),
    "at must map": lambda fit: fit.means("site", at=3),
    "at='w' is not": lambda fit: fit.means("site", at={"w": 1}),
    "no level 'south'": lambda fit: fit.means("site", at={"site": "south"}),
    "no value": lambda fit: fit.means("site", at={"x": []}),
    "repeats a value": lambda fit: fit.means("site", at={"x": [1, 1.0]}),
    "finite numbers": lambda fit: fit.means("site", at={"x": np.nan}),
    "the limit is": lambda fit: fit.means(at={"x": range(1000), "z": range(1000)}),
    "weights='proportional'": lambda fit: fit.means("site", weights="proportional"),
    "scale='log'": lambda fit: fit.means("site", scale="log"),
    "kind='pmf'": lambda fit: fit.means("site", "pmf"),
    "does not apply to kind": lambda fit: fit.means("site", "prob_zero", scale="link"),
    "part='dispersion'": lambda fit: fit.means("site", part="dispersion"),
    "part= applies": lambda fit: fit.means("site", "mean", part="main"),
    "trials= applies": lambda fit: fit.means("site", trials=2),
    "random= applies": lambda fit: fit.means("site", random="zero"),
    "is a factor": lambda fit: fit.means(trend="site"),
    "level must": lambda fit: fit.means("site").pairs(level=95),
    "means have none": lambda fit: fit.means("site", adjust="holm"),
    "only to pairs": lambda fit: fit.means("site").consecutive(adjust="tukey"),
    "only one mean": lambda fit: fit.means("x").pairs(),
    "no site of 'south'": lambda fit: fit.means("site").against("south"),
    "one level for each": lambda fit: fit.means(["site", "arm"]).against("east"),
    "on scale='link'": lambda fit: fit.means("site", scale="link").pairs(comparison="ratio"),
    "needs probabilities": lambda fit: fit.means("site").pairs(comparison="odds_ratio"),
    "not positive": lambda fit: fit.means("site", trend="z").pairs(comparison="ratio"),
    "at most 2": lambda fit: fit.means("site").polynomial(3),
    "need one variable": lambda fit: fit.means(["site", "arm"]).polynomial(),
    "two variables": lambda fit: fit.means("site", by="arm").interaction(),
    "must name each": lambda fit: fit.means(["site", "arm"]).interaction({"site": "pairs"}),
    "map names to weights": lambda fit: fit.means("site").contrast([1, -1, 0]),
    "has 3 means": lambda fit: fit.means("site").contrast({"a": [1, -1]}),
    "all zero": lambda fit: fit.means("site").contrast({"a": [0, 0, 0]}),
    "Give the result": lambda fit: zj.plot.means(fit),
}


def test_bad_arguments_are_refused_by_name(fit):
    for message, call in REFUSED.items():
        with pytest.raises((zj.ModelError, zj.DataError), match=message):
            call(fit)


def test_a_jump_has_no_trend(data):
    with pytest.raises(zj.ModelError, match="can jump"):
        zj.fit("y ~ I(x > 0)", data).means(trend="x")


# Showing them


def test_the_printed_table_says_what_was_done_and_escapes_names(data):
    fit = zj.fit("y ~ site + arm + x", data.replace({"site": {"east": "<b>east"}}))
    found = fit.means("site").pairs()
    for words in ("Contrasts of the mean of y", "over arm, with equal", "At x = ", "Tukey"):
        assert words in repr(found) and words in found._repr_html_()
    assert "&lt;b&gt;east" in found._repr_html_() and "<b>east" not in found._repr_html_()


def drawn(result):
    ax = zj.plot.means(result, ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    return ax


def test_the_plot_draws_the_table(fit):
    found = fit.means("site", by="arm")
    ax, table = drawn(found), found.table
    np.testing.assert_array_equal(np.ravel([own.get_ydata() for own in ax.lines]), table.estimate)
    bars = np.concatenate([own.get_segments() for own in ax.collections])
    np.testing.assert_array_equal(bars[:, :, 1], table[["conf_low", "conf_high"]])
    assert [text.get_text() for text in ax.get_xticklabels()] == SITES

    ratios = found.pairs(comparison="ratio")
    ax = drawn(ratios)
    assert ax.get_xscale() == "log" and ax.lines[1].get_label() == "placebo"
    np.testing.assert_array_equal(ax.lines[1].get_xdata(), ratios.table.estimate[3:])

    curve = fit.means("x", at={"x": np.linspace(-1, 1, 9)})
    np.testing.assert_array_equal(drawn(curve).lines[0].get_xydata(), curve.table.iloc[:, :2])


@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
def test_the_plot_marks_what_is_not_estimable(data):
    fit = zj.fit("y ~ site * arm", data.query("site != 'north' or arm != 'placebo'"))
    (mark,) = drawn(fit.means("site")).texts
    assert (mark.get_text(), mark.get_position()[0]) == ("not estimable", 1)
