"""What a study holds each analysis to. Setting one up compiles little, so none is run."""

import numpy as np
import pytest

import zijax as zj
from zijax.studies.nested import Intervals
from zijax.studies.plan import StudyPlan
from zijax.studies.preparation import prepare

ROWS = {"x": np.linspace(0, 1, 20), "w": np.cos(np.arange(20))}
NAN = np.nan


@pytest.mark.parametrize(
    "truth, analysis, expected",
    [
        ({}, {"formula": "y ~ x"}, [1, 0.5]),
        ({}, {"formula": "y ~ I(x - 10) + w"}, [6, 0.5, 0.1]),
        ({}, {"formula": "y ~ I(x - 10)"}, [NAN, NAN]),
        ({}, {"family": "cmp"}, [1, 0.5, 0.1]),
        ({"family": "gamma"}, {"family": "lognormal"}, [NAN, NAN, NAN]),
        ({"form": "marginal", "inflate": "~ 1"}, {}, [1, 0.5, 0.1]),
        ({"form": "marginal", "inflate": "~ 1"}, {"inflate": "~ 1"}, [NAN, NAN, NAN]),
    ],
)
def test_the_truth_of_the_main_part(truth, analysis, expected):
    others = {"family": {"dispersion": [1]}, "inflate": {"zero": [0]}}
    coef = {"main": [1, 0.5, 0.1]} | {p: v for k in truth for p, v in others.get(k, {}).items()}
    setting = zj.Scenario("y ~ x + w", coef=coef, covariates=ROWS, **truth)._mechanism.at_size(
        20, 1
    )
    analyses = {"model": zj.Analysis(**{"formula": "y ~ x + w"} | analysis)}
    protocol = StudyPlan(analyses, {}, Intervals.of("wald", 0.95, None, None, None), {})
    (found,) = prepare(setting, protocol).truths({}).values()
    np.testing.assert_allclose(found[: len(expected)], expected)


def test_a_grid_that_changes_nothing_is_refused():
    scenario = zj.Scenario("y ~ x", coef={"main": [1, 0]}, parameters={"b": 1}, covariates=ROWS)
    with pytest.raises(zj.ModelError, match="depends on it"):
        zj.study(scenario, grid={("main", "x"): [0, 1], "b": [1, 2]})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There are only . clusters")
def test_a_scenario_from_a_fit_keeps_its_covariance(data):
    fit = zj.fit("y ~ x", data, cluster="site")
    with pytest.warns(zj.FitWarning, match="independent rows"):
        scenario = zj.Scenario.from_fit(fit)
    results = zj.study(scenario, replicates=2, seed=1, progress=False)
    again = zj.fit("y ~ x", results.data(0), cluster="cluster")
    np.testing.assert_allclose(results.replicates().query("replicate == 0")["std_error"], again.se)
