"""A user's own link for the probability of an inflated value."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from by_hand import information, maximum, zip_rows
from numpy.testing import assert_allclose

import zijax as zj

PROBIT = zj.core.Link(predictor=jax.scipy.special.ndtri, mean=jax.scipy.special.ndtr, name="normal")


def test_a_skewed_link_agrees_with_scipy_at_the_shape_of_the_moment(data):
    def loglik(b):
        probability = 1 - (1 + shape * np.exp(b[2] + b[3] * data.z)) ** (-1 / shape)
        return zip_rows(data.y, b[0] + b[1] * data.x, probability).sum()

    link = zj.core.Link(
        predictor=lambda p: jnp.log(((1 - p) ** -shape - 1) / shape),
        mean=lambda eta: 1 - (1 + shape * jnp.exp(eta)) ** (-1 / shape),
    )
    for shape in (0.5, 3):  # noqa: B007
        fit = zj.fit("y ~ x | z", data, zero_link=link)
        assert_allclose(fit.coef, maximum(loglik, [1, 0.4, -0.7, 1]), atol=1e-5)
        assert_allclose(
            fit.se, np.sqrt(np.diag(np.linalg.inv(information(loglik, fit.coef)))), 1e-4
        )


@pytest.mark.parametrize(
    "options",
    [
        {"hurdle": "~ z"},
        pytest.param({"inflate": "~ z", "form": "marginal"}, marks=pytest.mark.slow),
    ],
)
def test_a_copy_of_the_probit_gives_the_same_and_is_passed_again(options, data, tmp_path):
    own, usual = (zj.fit("y ~ x", data, **options, zero_link=link) for link in (PROBIT, "probit"))
    pd.testing.assert_frame_equal(own.tidy(), usual.tidy(), rtol=1e-6)
    own.save(path := tmp_path / "fit")
    assert_allclose(zj.load(path, zero_link=PROBIT).predict(data), usual.predict(data), rtol=1e-7)
    with pytest.raises(zj.ModelError, match=r"'normal'.*load\(path, zero_link="):
        zj.load(path)
    with pytest.raises(zj.ModelError, match="not the one fitted"):
        zj.load(
            path, zero_link=zj.core.Link(predictor=jax.scipy.special.logit, mean=jax.nn.sigmoid)
        )


@pytest.mark.parametrize(
    ("predictor", "mean", "words"),
    [
        (jnp.log, jnp.exp, "give a probability for every predictor"),
        (lambda p: jnp.log(1 / p - 1), lambda eta: jax.nn.sigmoid(-eta), "rise from 0 to 1"),
        (jnp.log, lambda eta: 0 if eta < 0 else 1, r"test_own_zero_links.py, line \d+"),
        (jnp.log, lambda eta: eta.sum(), "test_own_zero_links.py.*one value for each"),
    ],
)
def test_faults_are_named(predictor, mean, words, data):
    with pytest.raises(zj.ModelError, match=words):
        zj.fit("y ~ x | z", data, zero_link=zj.core.Link(predictor=predictor, mean=mean))


def test_where_it_cannot_apply_it_is_refused(data):
    for formula, options, words in [
        ("y ~ x", {}, "needs inflate="),
        ("y ~ x", {"inflate": {0: "~ 1", 2: "~ 1"}}, "baseline-category"),
        ("cbind(y, y) ~ x | 1", {"family": "bivariate_poisson"}, "named zero_link"),
    ]:
        with pytest.raises(zj.ModelError, match=words):
            zj.fit(formula, data, zero_link=PROBIT, **options)
