"""A user's own covariance structure, against the built-in one that it copies."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from paths import REFERENCES

import zijax as zj

R = json.loads((REFERENCES / "structures.json").read_text())
DATA = pd.DataFrame(R["data"])
DAYS = np.array([0, 0.7, 2.5, 3.1])


class Decay(zj.CovarianceStructure):
    def __init__(self, days=DAYS):
        self.days = days

    def parameters(self, size):
        return {"log_sd": -0.5, "log_rate": 0.0}

    def covariance(self, parameters, size):
        # The absolute value would lose a complex step.
        gaps = jnp.abs(jnp.exp(parameters["log_rate"]) * (self.days - self.days[:, None]))
        return jnp.exp(2 * parameters["log_sd"] - gaps)


def fit_of(structure, term="own(0 + C(t) | g)", **options):
    return zj.fit(f"y ~ x + {term}", DATA, structures={"own": structure}, quadrature=1, **options)


def written(matrix, method="covariance", start=None):
    members = {
        "parameters": lambda self, size: {"a": 0.0} if start is None else start,
        method: lambda self, parameters, size: matrix(parameters["a"]),
    }
    return type("Written", (zj.CovarianceStructure,), members)()


@pytest.fixture(scope="module")
def fit():
    return fit_of(Decay())


def test_it_agrees_with_glmmtmb(fit):
    expected = R["cases"]["ou"]
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-5)
    assert_allclose(fit.coef, expected["coef"] + expected["theta"], atol=1e-3)
    assert_allclose(fit.se, expected["se"] + expected["theta_se"], rtol=2e-3)
    assert_allclose(fit.group_covariances()["g"], expected["covariance"], atol=2e-4)
    assert_allclose(fit.variance_components()["estimate"], np.exp(expected["theta"]), rtol=1e-3)
    link = fit.predict_interval(DATA[:10], "link")
    assert_allclose(link["std_error"], expected["link_se"], rtol=2e-3)


def test_a_root_may_have_fewer_columns():
    own = fit_of(written(lambda a: jnp.exp(a) * jnp.ones((4, 1)), "root"))
    assert_allclose(own.coef, zj.fit("y ~ x + (1 | g)", DATA, quadrature=1).coef, atol=1e-6)


def test_a_change_reaches_a_new_fit_and_no_finished_one():
    scale = np.ones((4, 1))
    structure = written(lambda a: jax.jit(lambda a: jnp.exp(a) * scale)(a), "root")
    first = fit_of(structure)
    before = first.predict(DATA[:3], random="population")
    scale *= 2
    second = fit_of(structure)
    assert first.coef.iloc[-1] - second.coef.iloc[-1] == pytest.approx(np.log(2), abs=1e-5)
    assert_allclose(first.predict(DATA[:3], random="population"), before)


def test_it_is_saved_without_its_code_and_pickled_with_it(fit, tmp_path):
    fit.save(path := tmp_path / "fit.zj")
    for again in zj.load(path, structures={"own": Decay()}), pickle.loads(pickle.dumps(fit)):
        assert str(again.summary()) == str(fit.summary())
        assert_allclose(again.predict(DATA[:3]), fit.predict(DATA[:3]))
    for structures, message in [
        (None, r"Pass it again: load\(path, structures=\{'own'"),
        ({"own": Decay(DAYS * 1.01)}, "is not the one fitted"),
        ({"own": Decay(DAYS[:3])}, "has the shape"),
        ({"own": Decay(), "other": Decay()}, "named 'other'"),
    ]:
        with pytest.raises(zj.ModelError, match=message):
            zj.load(path, structures=structures)


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        (Decay, "is a class"),
        (Decay(DAYS[:3]), r"has the shape \(3, 3\). Its term has 4"),
        (written(lambda a: jnp.exp(a) * jnp.ones(4), "root"), "4 rows and 1 to 4 columns"),
        (written(lambda a: jnp.exp(a) * (1.5 * jnp.eye(4) - 1)), "least eigenvalue is -2.5"),
        (written(lambda a: jnp.exp(a) * jnp.tri(4)), "not symmetric"),
        (written(lambda a: jnp.eye(4) / a), "not finite"),
        (written(lambda a: a * jnp.ones((4, 1)), "root"), "column of zeros"),
        (written(lambda a: np.exp(a) * np.eye(4)), "must use jax.numpy"),
        (written(lambda a: None), "must return a matrix"),
        (written(jnp.exp, "misspelt"), "has neither"),
        (written(jnp.exp, start=["a"]), "must map one or more plain names"),
        (written(lambda a: jnp.exp(a) * jnp.eye(4), start={"a": 0, "b": 0}), "identify 'b'"),
    ],
)
def test_the_cause_is_named(structure, message):
    with pytest.raises((zj.ModelError, zj.DataError), match=message):
        fit_of(structure)
