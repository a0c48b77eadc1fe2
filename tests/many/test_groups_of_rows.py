"""Many groups in one call equal their fits one at a time."""

import numpy as np
import pandas as pd
import pytest

import zijax as zj
from zijax.compilation import jit
from zijax.many import group_batches

pytestmark = pytest.mark.filterwarnings("ignore::zijax.FitWarning")


@pytest.fixture
def table(data):
    """The groups differ in size, are interleaved, and one has its x far from the others'."""
    rng = np.random.default_rng(3)
    region = rng.choice([30, 10, 20], 400, p=[0.5, 0.3, 0.2])
    x = np.where(region == 20, 2000 + data.x / 100, data.x)
    unit = rng.integers(12, size=400) + region
    level = data.x + data.z + rng.normal(size=50)[unit]
    return data.assign(region=region, x=x, unit=unit, w=np.arange(400) % 3, level=level)


def assert_equals_own_fits(found, formula, table, test=None, **options):
    assert list(found.group.unique()) == [10, 20, 30]
    for region, own in found.groupby("group"):
        fit = zj.fit(formula, table[table.region == region], **options)
        tidy = fit.tidy()
        pd.testing.assert_frame_equal(own[tidy.columns].reset_index(drop=True), tidy, rtol=1e-5)
        first = own.iloc[0]
        assert (first.status, first.df, first.nobs) == (fit.status, fit.df, fit.nobs)
        assert first.loglik == pytest.approx(fit.loglik, abs=1e-7)
        if test:
            assert first.test_statistic == pytest.approx(zj.wald_test(fit, test).statistic, 1e-5)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + site | z", {}),
        ("y ~ x + offset(z / 9)", {"weights": "w", "cluster": "unit"}),
        ("y ~ x + (1 | unit)", {"cov": "robust"}),
        ("level ~ x + (1 | unit)", {"family": "gaussian", "reml": True}),
    ],
)
def test_each_group_equals_its_own_fit(formula, options, table):
    table.loc[3, "x"] = np.nan
    found = zj.fit_groups(formula, table, by="region", test="x = 0", **options)
    assert_equals_own_fits(found, formula, table, "x = 0", **options)


@pytest.mark.slow
def test_groups_of_all_sizes_share_one_fused_program(table):
    def programs():
        return sum("_fit_group" in repr(key[1][0][1]) for key in jit._programs)

    before, options = programs(), {"cluster": "unit", "test": "x = 0"}
    found = zj.fit_groups("y ~ x + site", table, by="region", batch_size=2, **options)
    assert_equals_own_fits(found, "y ~ x + site", table, **options)
    fewer = table[:380].query("region != 10 or site != 'east'")
    found = zj.fit_groups("y ~ x + site", fewer, by="region", batch_size=2, **options)
    assert list(found.groupby("group").status.first()) == ["unidentified", "converged", "converged"]
    assert programs() == before + 1


def test_one_large_group_does_not_pad_many_small_ones():
    sizes = np.r_[np.arange(20_000) % 50, 8000, 9000, 10**6]
    classes = list(group_batches.size_classes(sizes))
    assert sorted(np.concatenate(classes)) == list(np.flatnonzero(sizes)) and len(classes) <= 3
    assert sum(len(own) * sizes[own].max() for own in classes) < 10**7
    assert all(sizes[own].min() > 2**13 or sizes[own].max() <= 2**13 for own in classes)


def test_an_awkward_group_gets_a_status_and_no_coefficient_changes_its_meaning(data):
    groups = {
        "sound": data,
        "no reference": data[data.site != "east"],
        "no last level": data[data.site != "west"],
        "constant x": data.assign(x=3.3),
        "zeros": data.assign(y=0),
        "one row": data[data.y > 0][:1],
        "missing": data.assign(x=np.nan),
    }
    table = pd.concat([own.assign(name=name) for name, own in groups.items()] + [data.assign(y=-1)])
    with pytest.warns(zj.FitWarning, match="Of 7 groups, 1 failed and 5 ended"):
        found = zj.fit_groups("y ~ x + site", table, "name", test="Intercept = 0")
    by_name = dict(list(found.groupby("group")))
    assert {name: own.status.iloc[0] for name, own in by_name.items()} == dict.fromkeys(
        groups, "unidentified"
    ) | {"sound": "converged", "zeros": "boundary", "missing": "no_data"}
    known = {
        "no reference": ["x"],
        "no last level": ["Intercept", "x", "site[T.north]"],
        "constant x": ["site[T.north]", "site[T.west]"],
    }
    for name, terms in known.items():
        own, fit = by_name[name].dropna(subset="estimate"), zj.fit("y ~ x + site", groups[name])
        assert list(own.term) == terms
        np.testing.assert_allclose(own.estimate, fit.coef["main"][terms], rtol=1e-7)
        np.testing.assert_allclose(own.std_error, fit.se["main"][terms], rtol=1e-6)
        assert (own.df.iloc[0], own.loglik.iloc[0]) == (fit.df, pytest.approx(fit.loglik))
        assert own.test_statistic.notna().all() == ("Intercept" in terms)
    assert by_name["one row"].estimate.isna().all() and by_name["zeros"].p_value.isna().all()


def test_a_group_with_one_cluster_has_no_data_and_few_clusters_are_pointed_out(table):
    table = table.assign(unit=np.arange(400) % 70).query("region == 30 or unit < 5")
    table = table.query("region != 10 or unit == 1")
    with pytest.warns(zj.FitWarning, match="have few clusters"):
        found = zj.fit_groups("y ~ 1", table, "region", cluster="unit")
    assert list(found.status) == ["no_data", "converged", "converged"]
    assert list(found.nobs) == list(table.groupby("region").size())


def test_labels_keep_their_type_and_order(table):
    table["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table.w, "D")
    table["site"] = pd.Categorical(table.site, ["west", "unused", "north", "east"])
    for by in ("day", ["site", "region"], table.z.to_numpy() > 0):
        found, means = zj.fit_groups("y ~ 1", table, by), table.groupby(by, observed=True).y.mean()
        assert list(found.group) == list(means.index)
        np.testing.assert_allclose(found.estimate, np.log(means))
    found = zj.fit_groups("y ~ .", table[["y", "z", "region"]].to_dict("list"), "region")
    assert list(found.term) == ["Intercept", "z"] * 3


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + region", {}, "constant within each group"),
        ("y ~ x", {"by": "regoin"}, "Did you mean 'region'"),
        ("y ~ x", {"by": np.ones(3)}, "by has 3 values"),
        ("y ~ x", {"by": None}, "by must be"),
        ("y ~ x", {"inflate": zj.Tied()}, "tied part"),
        ("y ~ x", {"inflate": zj.Local("z")}, "fit_groups is not available"),
        ("y ~ x", {"cov": "none"}, "cov='none'"),
    ],
)
def test_what_cannot_be_done_is_refused(formula, options, message, table):
    with pytest.raises(ValueError, match=message):
        zj.fit_groups(formula, table, **{"by": "region"} | options)
