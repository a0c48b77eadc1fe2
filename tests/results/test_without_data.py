"""A fit saved with data=False holds no row, gives what the original does, and refuses the rest."""

import json
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from archives import found_in, unpacked
from paths import SAVED
from scipy.special import expit

import zijax as zj
from zijax.inference.target import target_of
from zijax.problem.operations import Operation
from zijax.problem.specifying import specify
from zijax.results.withholding import without_data

REFUSAL = "saved without its data"
PRIVATE = ["x", "z", "exposure", "w", "person", "ward"]


def records(size=400):
    """Each number is its row's alone, and so can be recognized."""
    rng = np.random.default_rng(23)
    x, z, exposure = rng.normal(size=size), rng.uniform(-1, 1, size), rng.uniform(1, 2, size)
    clinic, day = np.divmod(np.arange(size), 10)
    effect = rng.normal(0, 0.5, size)[clinic] + rng.normal(0, 0.6, size)[clinic // 5]
    effect += rng.normal(0, 0.4, size)[clinic] * x + rng.normal(0, 0.4, 10)[day]
    kept = rng.uniform(size=size) > expit(-1.2 + z)
    return pd.DataFrame(
        {
            "y": kept * rng.poisson(exposure * np.exp(1 + 0.4 * x + 0.4 * np.sin(3 * z))),
            "visits": kept * rng.poisson(np.exp(1.5 + 0.3 * x + effect)),
            "x": x,
            "z": z,
            "exposure": exposure,
            "w": rng.uniform(0.8, 1.2, size),
            "site": rng.choice(["east", "north", "west"], size),
            "smokes": rng.integers(0, 2, size),
            "person": [f"person-{k:05}" for k in range(size)],
            "ward": [f"ward-{k:05}" for k in clinic],
            "clinic": [f"clinic-{k:03}" for k in clinic],
            "region": clinic // 5,
            "day": day,
        }
    )


@pytest.fixture
def table():
    return records()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.zijax"


def shared(fit, path, **options):
    fit.save(path, data=False, **options)
    return zj.load(path)


def assert_same(ours, original, rtol=1e-9):
    if isinstance(original, pd.DataFrame):
        pd.testing.assert_frame_equal(ours, original, rtol=rtol, atol=rtol)
    else:
        np.testing.assert_allclose(ours, original, rtol=rtol)


PLAIN = "y ~ poly(x, 2) + site * smokes + offset(log(exposure)) | scale(z)"
MODELS = {
    "plain": (PLAIN, {"weights": "w", "cluster": "ward"}),
    "survey": ("y ~ x | z", {"sampling_weights": "w", "strata": "region", "cluster": "ward"}),
    "two-way": ("y ~ x | z", {"cluster": ["ward", "day"], "cov": "cluster_t"}),
    "tied": ("y ~ x + z + site", {"inflate": zj.Tied()}),
    "smooth": ("y ~ x + s(z) | z", {}),
    "GEE": ("y ~ x | z", {"dependence": zj.GEE("exchangeable"), "group": "ward"}),
    "mixed": ("visits ~ x + (1 | clinic) | z", {}),
}


@pytest.mark.parametrize("model", MODELS)
def test_it_holds_no_row_and_gives_the_same_results(model, table, path):
    formula, options = MODELS[model]
    fit = zj.fit(formula, table, **options)
    fit.save(path)
    assert len(found_in(path, table.x)) == len(table)  # so the search can find them
    loaded, new = shared(fit, path), table[::7].assign(x=lambda d: d.x / 2)
    assert not [name for name in PRIVATE if found_in(path, table[name])]
    assert loaded.summary() == fit.summary() and repr(loaded) == repr(fit)
    assert loaded._repr_html_() == fit._repr_html_()
    assert repr(zj.wald_test(loaded, "Intercept = 1")) == repr(zj.wald_test(fit, "Intercept = 1"))
    for use in (zj.Fit.tidy, zj.Fit.term_tests, zj.Fit.ratios):
        pd.testing.assert_frame_equal(use(loaded), use(fit), check_exact=True)
    rtol = 1e-4 if model == "smooth" else 1e-7
    assert_same(loaded.predict_interval(new), fit.predict_interval(new), rtol)
    kind = "link" if model == "mixed" else "mean"  # whose integral is slow to compile
    effects = [own.effects("x", kind, data=new) for own in (loaded, fit)]
    if model == "plain":
        effects = [own.effects(kind=kind, data=new) for own in (loaded, fit)]
    assert_same(*effects, 10 * rtol)
    assert shared(loaded, path).summary() == fit.summary()
    assert_same(zj.load(path).predict(new), loaded.predict(new), 0)


def test_responses_positions_and_extras_are_left_out(table, path):
    table.loc[3, "x"], table["y"] = np.nan, table.y * 1000 + 7654321 * (table.y > 0)
    fitted = zj.fit("y ~ x | z", table)._fitted
    problem = replace(fitted.problem, extras={"design": table.w.to_numpy()})
    assert "399 (1 row" in shared(zj.Fit(replace(fitted, problem=problem)), path).summary()
    assert not found_in(path, 1.0 * table.y[table.y > 0]) and not found_in(path, table.w)
    assert not found_in(path, np.arange(20.0, 399))


@pytest.mark.parametrize("formula", [PLAIN, "y ~ s(z, k=5)"])
def test_the_file_does_not_grow_with_the_rows(formula, path):
    counts = []
    for size in (400, 4000):
        zj.fit(formula, records(size), weights="w", cluster="ward").save(path, data=False)
        counts.append(len(unpacked(path)[1]))
    assert counts[1] <= counts[0] * (1.1 if "s(z" in formula else 1)


def test_a_variables_mean_stays(table, path):
    problem = shared(zj.fit(PLAIN, table, weights="w"), path)._fitted.problem
    for name in ("x", "exposure", "smokes"):
        assert problem.mean_of(name, "") == pytest.approx(np.average(table[name], weights=table.w))


def test_what_needs_the_rows_says_so(table, path):
    fit = zj.fit("y ~ x | z", table)
    loaded = shared(fit, path)
    methods = """predict predict_interval effects margins simulate residuals frequencies membership
        information bootstrap check influence r_squared cross_validate inflated_values"""
    for use in (
        *(getattr(loaded, name) for name in methods.split()),
        lambda: loaded.rows,
        lambda: loaded.log_marginal_likelihood,
        lambda: loaded.confint(method="profile"),
        lambda: zj.lrt(zj.fit("y ~ 1 | z", table), loaded),
        lambda: zj.compare([loaded, loaded]),
        lambda: zj.vuong(fit, loaded),
        lambda: zj.score_test(loaded, "overdispersion"),
        lambda: zj.Scenario.from_fit(loaded),
    ):
        with pytest.raises(zj.ModelError, match=REFUSAL):
            use()


def test_warnings_about_weights_and_clusters_stay(table, path):
    weights = np.resize([0.5, 1.5], 400)  # whose sum is a whole number
    with pytest.warns(zj.FitWarning, match="not whole numbers"):
        fit = zj.fit("y ~ x | z", table, weights=weights, cov="robust")
    loaded = shared(fit, path)
    with pytest.warns(zj.FitWarning, match="not whole numbers"):
        zj.wald_test(loaded, "x = 0")
    with pytest.warns(zj.FitWarning, match="those of these rows are unknown"):
        loaded.margins(data=table)
    assert_same(loaded.margins(data=table, weights=weights), fit.margins())
    with pytest.warns(zj.FitWarning, match="only 8 clusters"):
        fit = zj.fit("y ~ x | z", table, cluster="region")
    assert "only 8 clusters" in zj.wald_test(shared(fit, path), "x = 0").notes[0]


def test_the_values_of_a_column_that_names_no_coefficient_are_left_out(table, path):
    table["born"] = pd.Timestamp("1950-01-01") + pd.to_timedelta(np.arange(400) * 7 % 401, "D")
    fit = zj.fit("y ~ x + as.numeric(born) + I(ward == 'ward-00003')", table)
    loaded = shared(fit, path)
    assert "1950-" not in unpacked(path)[0] and found_in(path, table.ward) == ["ward-00003"]
    assert_same(loaded.predict(table), fit.predict(table))
    with pytest.raises(zj.ModelError, match=f"'ward' are not available.*{REFUSAL}"):
        loaded.effects("ward", data=table)


@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ rare", {}, "level 'other' of 'rare' has a single row"),
        ("y ~ flag", {}, "level '1' of 'flag' has a single row"),
        ("y ~ as.numeric(ranked)", {}, "level 'other' .* has a single row"),
        ("y ~ s(x, z, k=6, sp=1)", {}, "knots .* are rows of the data"),
        ("y ~ s(I(z + 1e6 * (z == max(z))))", {}, "too uneven"),
        ("y ~ x | z", {"max_steps": 1}, "did not converge"),
    ],
)
def test_it_is_refused_where_a_row_would_stay(formula, options, message, table, path):
    table["rare"] = table.site.mask(table.index == 0, "other")
    table["flag"] = 1 * (table.index == 0)
    fit = zj.fit(formula, table.assign(ranked=pd.Categorical(table.rare)), **options)
    with pytest.raises(ValueError, match=message):
        fit.save(path, data=False)
    assert not path.exists()


@pytest.mark.parametrize("dependence", [zj.INGARCH(), zj.MarkovSwitching(), zj.AR1()])
def test_a_state_that_follows_the_rows_is_refused(dependence):
    features = specify("y ~ x | 1", "poisson", time="day", dependence=dependence).features
    with pytest.raises(zj.ModelError, match="Saving without the data is not available with"):
        features.require(Operation.SAVING_WITHOUT_DATA)


def test_the_arguments_are_checked(table, path):
    fit = zj.fit("y ~ x | z", table)
    for options, message in (
        ({"data": table}, "data must be True or False"),
        ({"groups": False}, "needs data=False"),
        ({"data": False, "groups": False}, "applies to a fit with random effects"),
    ):
        with pytest.raises(zj.ModelError, match=message):
            fit.save(path, **options)
    fit.save(path)
    with pytest.raises(zj.ModelError, match="applies to a saved network"):
        zj.load(path, networks={})


@pytest.mark.parametrize(
    "term", ["s(skewed, sp=1)", "s(z, by=site, k=20, sp=1)", "te(x, z, bs='tp', k=4, sp=1)"]
)
def test_a_thin_plate_follows_its_curve_without_its_knots(term, table, path):
    table["skewed"] = np.exp(2 * table.x)
    fit = zj.fit(f"y ~ {term}", table)
    loaded = shared(fit, path)
    assert not found_in(path, table[["x", "z", "skewed"]].to_numpy())
    pd.testing.assert_frame_equal(loaded.smooths(), fit.smooths(), check_exact=True)
    new = pd.concat([table, table.assign(z=3 * table.z, skewed=2 * table.skewed)])
    with pytest.warns(zj.FitWarning, match="extrapolates"):
        ours, original = (own.predict_interval(new, "link") for own in (loaded, fit))
    assert np.max(np.abs(ours.estimate - original.estimate) / original.std_error) < 1e-3
    assert_same(ours.std_error, original.std_error, 1e-3)


def test_other_splines_keep_only_their_knots(table, path):
    fit = zj.fit("y ~ ns(x, 3) + s(z, bs='cr', k=4, sp=1)", table)
    assert_same(shared(fit, path).predict_interval(table), fit.predict_interval(table))
    for name in ("x", "z"):
        assert set(found_in(path, table[name])) <= set(table[name].quantile(np.arange(4) / 3))


def test_a_lag_needs_the_earlier_rows_in_the_new_data(table, path):
    fit = zj.fit("y ~ x + lag(z) | z", table, group="ward", time="day")
    loaded = shared(fit, path)
    assert not found_in(path, table.z) and not found_in(path, table.ward)
    with pytest.warns(zj.FitWarning, match=f"1 row.* look back beyond these data.*{REFUSAL}"):
        assert_same(loaded.predict(table[4:8]), [np.nan, *fit.predict(table[5:8])])
    assert_same(
        loaded.predict(table[4:5].assign(**{"lag(z)": table.z[3]})), fit.predict(table[4:5])
    )
    with pytest.raises(zj.ModelError, match=REFUSAL):
        loaded.forecast(1)


@pytest.mark.parametrize(
    "effects",
    ["(x | clinic) | (1 | clinic)", "(x | clinic) + (1 | region) | z", "(1 | region/clinic) | z"],
)
@pytest.mark.filterwarnings("ignore:Boundary")
def test_known_and_new_groups_are_predicted_as_before(effects, table, path):
    fit = zj.fit(f"visits ~ x + {effects}", table, quadrature=1)
    loaded, new = shared(fit, path), table[::9].copy()
    new.loc[new.index[::3], "clinic"] = "a new one"
    new.loc[new.index[::4], "region"] = 99
    new.loc[new.index[1], "x"] = np.nan
    # All that any kind of prediction and its interval take, without compiling one for each.
    found = [(target_of(own._fitted.problem, new), own._fitted) for own in (loaded, fit)]
    for use in ("predictors", "predictor_covariances"):
        ours, original = (getattr(target, use)(fitted) for target, fitted in found)
        jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-5), ours, original)
    assert_same(loaded.group_effects(), fit.group_effects())
    assert_same(loaded.variance_components(), fit.variance_components())


def test_crossed_groups_have_predictions_but_no_intervals(table, path):
    fit = zj.fit("visits ~ x + (1 | clinic) + (1 | day) | z", table)
    loaded = shared(fit, path)
    assert_same(loaded.predict(table), fit.predict(table))
    assert_same(*(own.predict(table.assign(day=-1)) for own in (loaded, fit)))
    with pytest.raises(zj.ModelError, match=f"crossed, and this fit was {REFUSAL}"):
        loaded.predict_interval(table)
    with pytest.raises(zj.ModelError, match=REFUSAL):
        loaded.simulate(data=table, random="conditional")


def test_a_group_of_one_row_is_left_out_and_so_are_all_on_request(table, path):
    table.loc[0, "clinic"] = "alone"
    fit = zj.fit("visits ~ x + (1 | clinic) | z", table)
    with pytest.warns(zj.FitWarning, match="1 level.* single row"):
        loaded = shared(fit, path)
    assert len(found_in(path, table.clinic)) == 40 and not found_in(path, ["alone"])
    assert_same(loaded.predict(table[1:]), fit.predict(table[1:]))
    with pytest.warns(zj.FitWarning, match="predicted as of new groups"):
        assert_same(loaded.predict(table[:1]), fit.predict(table[:1], random="population"))
    for source in (fit, loaded):
        bare = shared(source, path, groups=False)
        assert not found_in(path, table.clinic) and not found_in(path, fit.group_effects().estimate)
    assert bare.summary() == fit.summary()
    assert_same(*(own.predict(table, random="population") for own in (bare, fit)))
    for use in (bare.group_effects, lambda: bare.predict(table)):
        with pytest.raises(zj.ModelError, match=f"{REFUSAL} and its groups"):
            use()


def test_a_streamed_fit_loses_its_sample(table, path, tmp_path):
    table.to_parquet(files := tmp_path / "rows.parquet")
    fit = zj.fit(PLAIN, files, weights="w", cluster="ward")
    loaded = shared(fit, path)
    assert not [name for name in PRIVATE if found_in(path, table[name])]
    assert loaded.summary() == fit.summary()
    assert_same(loaded.predict(files), fit.predict(table))


@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
@pytest.mark.parametrize("name", ["local-v2", "pair-v4", "penalized-v4"])
def test_the_other_kinds_of_fit_from_older_files(name, path):
    fit = zj.load(SAVED / f"{name}.zijax")
    loaded, columns = shared(fit, path), fit._fitted.problem.columns
    new = {k: np.take(v.levels, v.codes) if hasattr(v, "levels") else v for k, v in columns.items()}
    assert loaded.summary() == fit.summary()
    assert_same(loaded.predict(new), fit.predict(), 1e-12)
    assert len(found_in(path, columns["x"])) <= 2  # the ends of a Local curve


def test_too_few_rows_for_the_knots_of_a_local_curve(path):
    fitted = zj.load(SAVED / "local-v2.zijax")._fitted
    rows = fitted.problem.rows
    few = replace(fitted.problem, rows=rows.replace(weights=1.0 * (np.arange(rows.size) < 20)))
    with pytest.raises(zj.ModelError, match="quantiles of only 20 rows"):
        without_data(replace(fitted, problem=few))


def test_damage_is_reported_or_harmless(table, path):
    whole, refused = (SAVED / "without-data-v6.zijax").read_bytes(), 0
    path.write_bytes(whole)
    expected = zj.load(path).predict(table[:3], "link")
    for position in range(0, len(whole), len(whole) // 50):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 16]) + whole[position + 1 :])
        try:
            assert_same(zj.load(path).predict(table[:3], "link"), expected, 0)
        except zj.FileFormatError:
            refused += 1
    assert refused > 30


def test_a_file_of_version_6_reports_what_it_did(table):
    reported = json.loads((SAVED / "reported-v6.json").read_text())["without data"]
    loaded = zj.load(SAVED / "without-data-v6.zijax")
    assert loaded.summary() == reported["summary"]
    assert_same(loaded.predict_interval(table[:30:10]).to_numpy(), reported["intervals"], 1e-4)
