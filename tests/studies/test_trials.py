"""Trials whose size is counted in clusters, or in the rows of each."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import zijax as zj

SIZES = [3, 5, 4, 6, 2, 7]
PILOT = pd.DataFrame(
    {
        "clinic": np.repeat([*"abcdef"], SIZES),
        "arm": np.repeat([0, 1] * 3, SIZES),
        "age": np.arange(27.0),
    }
)
TRIAL = zj.Scenario(
    "y ~ arm + (1 | clinic)",
    family="gaussian",
    coef={"main": [0, 1], "dispersion": [0], "random": [np.log(0.5)]},
    covariates=PILOT,
)
FEW_CLUSTERS = zj.Analysis("y ~ arm", family="gaussian", cluster="clinic", cov="cluster_t")


def test_clusters_are_redrawn_whole_and_as_new_ones():
    scenario = TRIAL.with_clusters("clinic", strata="arm")
    analyses = {
        "t": FEW_CLUSTERS,
        "mixed": zj.Analysis("y ~ arm + (1 | clinic)", family="gaussian"),
    }
    results = zj.study(scenario, 20, 2, 1, analyses=analyses)
    data = results.data(1)
    clusters = data.groupby("clinic")
    assert clusters.ngroups == 20 and clusters["arm"].first().sum() == 10
    assert set(clusters["age"].agg(tuple)) <= set(PILOT.groupby("clinic")["age"].agg(tuple))
    assert not data["age"].equals(results.data(0)["age"])
    fits = [
        zj.fit("y ~ arm", data, family="gaussian", cluster="clinic", cov="cluster_t"),
        zj.fit("y ~ arm + (1 | clinic)", data, family="gaussian"),
    ]
    rows = results.replicates().query("replicate == 1")[["conf_low", "conf_high"]]
    assert_allclose(rows, np.vstack([fit.confint() for fit in fits]), atol=1e-4)


def test_n_can_count_the_rows_of_each_cluster():
    data = TRIAL.with_clusters("clinic", clusters=8).simulate(11, seed=1)
    assert data.groupby("clinic").size().tolist() == [11] * 8
    origins = PILOT["clinic"].to_numpy()[data["age"].astype(int)]
    assert (pd.Series(origins).groupby(data["clinic"]).nunique() == 1).all()


def exact_power(clusters, rows):
    """Of the t test on the clusters' means, with the critical value that cov="cluster_t" has."""
    df, shift = clusters - 2, np.sqrt(clusters / 4 / (0.25 + 1 / rows))
    critical = stats.t.ppf(0.975, clusters - 1) * np.sqrt(df / (clusters - 1))
    return stats.nct.sf(critical, df, shift) + stats.nct.cdf(-critical, df, shift)


@pytest.mark.slow
def test_the_number_of_clusters_agrees_with_the_noncentral_t():
    scenario = TRIAL.with_clusters("clinic", rows=4, strata="arm")
    found = zj.sample_size(
        scenario, "arm = 0", 0.9, analyses=FEW_CLUSTERS, start=24, replicates=1000, seed=1
    )
    needed = next(n for n in range(4, 100, 2) if exact_power(n, 4) >= 0.9)
    assert found.low <= needed <= found.high and found.n % 2 == 0
    assert found.size == pytest.approx(0.055, abs=0.025)


@pytest.mark.slow
def test_a_power_that_more_rows_cannot_reach_is_reported():
    scenario = zj.Scenario.from_function(
        zj.with_numpy(
            lambda rng, n: {
                "clinic": (clinic := np.arange(6).repeat(n)),
                "arm": clinic % 2,
                "y": clinic % 2 + rng.normal(0, 0.5, 6)[clinic] + rng.normal(size=6 * n),
            }
        )
    )
    with pytest.raises(zj.ModelError, match="levels off"):
        zj.sample_size(
            scenario, "arm = 0", 0.99, analyses=FEW_CLUSTERS, start=40, replicates=100, seed=1
        )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: TRIAL.with_clusters("clinic", clusters=4, rows=3), "not both"),
        (lambda: TRIAL.with_clusters("clinic", strata="age"), "same in all rows"),
        (lambda: TRIAL.with_clusters("arm"), "lie within"),
        (lambda: TRIAL.with_clusters("ward"), "column"),
        (lambda: zj.study(TRIAL.with_clusters("clinic")), "Give the sample size"),
        (
            lambda: zj.study(
                TRIAL.with_clusters("clinic"),
                4,
                analyses=zj.Analysis("y ~ clinic", family="gaussian"),
            ),
            "A term uses",
        ),
        (
            lambda: zj.Scenario(
                "y ~ 1", coef={"main": [0]}, covariates=lambda k, n: {"g": jnp.ones(n)}
            ).with_clusters("g"),
            "a table",
        ),
    ],
)
def test_bad_trials_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
