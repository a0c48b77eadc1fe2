"""A feature plugs in through the protocol alone, and is refused whatever it does not declare."""

import inspect
import re
from dataclasses import fields

import numpy as np
import pytest
from paths import ROOT
from scipy import optimize, stats

import zijax as zj
from zijax import bayes, registry
from zijax.problem.arguments import ModelArguments

GUIDE = (ROOT / "CONTRIBUTING.md").read_text()


@pytest.fixture
def known(monkeypatch):
    """The feature that the guide shows."""
    names = {"__name__": __name__}
    exec(re.search(r"```python\n(.*?)```", GUIDE, re.DOTALL)[1], names)
    monkeypatch.setattr(registry, "FEATURES", (*registry.FEATURES, names["KnownInflation"]))
    return names["Known"]


def test_the_guides_feature_is_fitted_summarized_and_saved(known, data, tmp_path):
    def deviance(log_mean):
        masses = 0.7 * stats.poisson.pmf(data.y, np.exp(log_mean)) + 0.3 * (data.y == 0)
        return -np.log(masses).sum()

    fit = zj.fit("y ~ 1", data, inflate=known(0.3))
    assert fit.coef.iloc[0] == pytest.approx(optimize.minimize_scalar(deviance).x, abs=1e-6)
    fit.save(tmp_path / "fit")
    assert "known to be 0.3" in zj.load(tmp_path / "fit").summary() == fit.summary()


def test_what_it_does_not_declare_is_refused(known, data):
    fit = zj.fit("y ~ x", data, inflate=known(0.3))
    for use in (
        fit.influence,
        fit.effects,
        lambda: fit.profile("main", "x"),
        lambda: zj.compare([fit]),
        lambda: fit.bootstrap(2, resample="case"),
        lambda: zj.fit("y ~ x", data, inflate=known(0.3), method="em"),
        lambda: bayes.fit("y ~ x", data, inflate=known(0.3)),
    ):
        with pytest.raises(zj.ModelError, match="not available with a Known probability"):
            use()
    with pytest.raises(zj.ModelError, match="Known probability"):
        zj.fit("y ~ x", data, inflate=known(0.3), dependence=zj.GEE(), group="site")


@pytest.mark.parametrize(
    "function",
    [
        zj.fit,
        zj.fit_many,
        zj.fit_network,
        zj.fit_tree,
        zj.screen,
        zj.Analysis,
        zj.Scenario,
        bayes.fit,
    ],
)
def test_a_models_arguments_have_the_same_defaults_everywhere(function):
    own = {name: given.default for name, given in inspect.signature(function).parameters.items()}
    shared = {f.name: f.default for f in fields(ModelArguments)[1:] if f.name in own}
    shared.pop("penalty", None)  # screening always has one
    assert len(shared) > 5 and shared == {name: own[name] for name in shared}
