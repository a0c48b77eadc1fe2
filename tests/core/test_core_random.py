"""Random effects on arrays, against R, a closed form and differences of refits."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from paths import REFERENCES
from test_core_penalties import Shifted, differences, with_slopes

import zijax as zj
from zijax import core

pytestmark = pytest.mark.usefixtures("x64")

R = json.loads((REFERENCES / "mixed.json").read_text())
DATA = {name: np.array(values) for name, values in R["data"].items()}
X, Z, GROUPS = DATA["x"], DATA["z"], DATA["g"] - 1
DESIGN = np.c_[np.ones(len(X)), X]


@pytest.mark.slow
def test_quadrature_agrees_with_lme4_and_has_its_derivatives():
    def outcome(t):
        fit = core.fit(
            Shifted(t[0]),
            DATA["plain"],
            {"main": DESIGN + t[1] * DESIGN**2},
            weights=jnp.exp(t[2] * Z),
            offsets={"main": t[3] * Z},
            random=core.Random(GROUPS, designs={"main": 1 + t[4] * Z[:, None]}),
            quadrature=25,
            penalty=core.Ridge("main", [1], t[5]),
        )
        estimates = fit.coef["main"], jnp.exp(fit.coef["random"]), fit.se["main"]
        return jnp.hstack([*estimates, fit.effects[0][3], fit.loglik])

    both = with_slopes(outcome)
    found, expected = next(both(np.zeros(6))), R["lme4"]
    np.testing.assert_allclose(found[:3], [*expected["coef"], expected["sd"]], rtol=2e-4)
    np.testing.assert_allclose(found[3:5], expected["se"], rtol=2e-3)
    point = np.array([0.2, 0.1, 0.2, 0.3, 0.2, 30])
    _, slopes = both(point)
    np.testing.assert_allclose(slopes, differences(both, point, 1e-3), rtol=5e-4, atol=2e-6)


@pytest.mark.slow
def test_slopes_and_effects_in_two_parts_agree_with_glmmtmb():
    expected, designs = R["cases"]["both_parts"], {"main": DESIGN, "zero": np.c_[1 + 0 * Z, Z]}

    @jax.jit
    def fit(random):  # whose groups are then traced
        model = core.Inflated(core.Poisson())
        return core.fit(model, DATA["y"], designs, random=random, quadrature=1)

    effects = {"main": DESIGN, "zero": None}
    found = fit(core.Random(GROUPS, 45, effects))
    assert found.status == core.Status.CONVERGED
    assert found.loglik == pytest.approx(expected["loglik"], abs=1e-5)
    coef, se = (np.r_[own["main"], own["zero"]] for own in (found.coef, found.se))
    assert np.max(np.abs(coef - expected["coef"]) / se) < 1e-3
    np.testing.assert_allclose(se, expected["se"], rtol=2e-3)
    np.testing.assert_allclose(np.sort(np.exp(found.coef["random"][:3])), expected["sd"], rtol=1e-3)
    assert np.tanh(found.coef["random"][3]) == pytest.approx(expected["cor"][0], abs=1e-3)
    np.testing.assert_allclose(found.effects[0][:5, 0], expected["effects"], atol=1e-3)
    assert fit(core.Random(GROUPS - 1, 45, effects)).status == core.Status.NOT_FINITE


@pytest.mark.slow
def test_the_likelihood_of_crossed_normal_effects_is_a_multivariate_normal_density():
    y, codes = DATA["level"], (GROUPS, DATA["school"], DATA["h"] - 1)

    def ours(t):
        coef = {"main": t[:2], "dispersion": t[2], "random": t[3:]}
        random = [core.Random(own) for own in codes]
        return core.log_likelihood(core.Gaussian(), coef, y, {"main": DESIGN}, random=random)

    def theirs(t):
        same = [np.eye(len(y)), *(own == own[:, None] for own in codes)]
        covariance = sum(np.exp(2 * log_sd) * own for log_sd, own in zip(t[2:], same, strict=True))
        residuals = y - DESIGN @ t[:2]
        quadratic = residuals @ np.linalg.solve(covariance, residuals)
        return -(quadratic + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2

    point, way = np.array([1200, 300, 6.8, 6, 6.3, 5.5]), np.array([90, -50, 0.1, 1, -1, 0.5])
    value, gradient = jax.jit(jax.value_and_grad(ours))(point)
    assert value == pytest.approx(theirs(point), abs=1e-7)
    slope = (theirs(point + 1e-4 * way) - theirs(point - 1e-4 * way)) / 2e-4
    assert gradient @ way == pytest.approx(slope, rel=1e-6)


def test_simulated_groups_share_their_effects():
    groups, coef = np.arange(40_000) // 2, {"main": 3, "dispersion": 0, "random": np.log(2)}
    draw = jax.jit(
        lambda key: core.simulate(key, core.Gaussian(), coef, {}, random=core.Random(groups))
    )
    pairs = np.reshape(draw(jax.random.key(0)), (-1, 2))
    np.testing.assert_allclose(np.cov(pairs.T), [[5, 4], [4, 5]], atol=0.15)
    assert pairs.mean() == pytest.approx(3, abs=0.06)


@pytest.mark.slow
def test_a_derivative_that_would_be_wrong_is_refused():
    def slope(t, family=core.Poisson):
        random = core.Random(GROUPS)
        fit = core.fit(
            family(), DATA["y"], {}, offsets={"main": t * X}, random=random, quadrature=1
        )
        return fit.coef["main"][0]

    def captured(t):
        class Captures(core.Family):
            def log_density(self, y, eta):
                return Shifted(t).log_density(y, eta)

        return slope(0.0, Captures)

    with pytest.raises(zj.ModelError, match="no derivative of this order"):
        jax.eval_shape(jax.jacfwd(jax.jacfwd(slope)), 0.1)
    with pytest.raises(zj.ModelError, match="Make it a field"):
        jax.eval_shape(jax.grad(captured), 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"random": GROUPS}, "must be a core.Random"),
        (lambda: {"random": core.Random(1.0 * GROUPS)}, "integer codes"),
        (lambda: {"random": core.Random(jnp.asarray(GROUPS) + 0)}, "give the number"),
        (lambda: {"random": core.Random(GROUPS[1:])}, "a group for each"),
        (lambda: {"random": core.Random(GROUPS, designs={"zero": None})}, "part='zero'"),
        (lambda: {"random": [core.Random(GROUPS)] * 2, "quadrature": 5}, "single grouping"),
        (lambda: {"quadrature": 5}, "needs random="),
    ],
)
def test_bad_effects_are_refused(options, message):
    with pytest.raises(zj.ModelError, match=message):
        jax.eval_shape(lambda y: core.fit(core.Poisson(), y, {}, **options()), DATA["y"])
