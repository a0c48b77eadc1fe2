"""The array core inside a user's own jit, vmap and grad."""

import re
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import numeric_derivatives
from laws import Law
from scipy import stats

import zijax as zj
from zijax import core
from zijax.numerics import linear
from zijax.simulation import resampling, schemes

ZIP = core.Inflated(core.Poisson())
TRUTH = {"main": [1.0, 0.4], "zero": [-0.7, 1.0]}

fit = jax.jit(core.fit)


@pytest.fixture
def y(data):
    return data.y.to_numpy(float)


@pytest.fixture
def designs(data):
    return {"main": np.c_[np.ones(400), data.x], "zero": np.c_[np.ones(400), data.z]}


def joined(by_part):
    return np.concatenate([by_part["main"], by_part["zero"]], axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_fit_matches_the_frame_level_in_the_dtype_given(x64, data, y, designs, dtype):
    expected = zj.fit("y ~ x | z", data)
    result = fit(ZIP, *jax.tree.map(lambda a: a.astype(dtype), (y, designs)))
    tolerance = 1e-5 if dtype == np.float64 else 1e-2
    assert (result.status, result.coef["main"].dtype) == (core.Status.CONVERGED, dtype)
    assert np.max(np.abs(joined(result.coef) - expected.coef) / expected.se) < tolerance
    np.testing.assert_allclose(
        result.covariance, expected.vcov, rtol=tolerance, atol=tolerance / 1e3
    )


def test_log_likelihood_and_its_derivatives_over_several_blocks(x64, y, designs):
    y, designs = jax.tree.map(lambda a: np.concatenate([a] * 23), (y, designs))

    def ours(t):
        return core.log_likelihood(ZIP, {"main": t[:2], "zero": t[2:]}, y, designs)

    def theirs(t):
        eta = {"main": designs["main"] @ t[:2], "zero": designs["zero"] @ t[2:]}
        return np.log(Law("poisson", inflate=(0,)).pmf(y, eta)).sum()

    point = joined(TRUTH)
    gradient, hessian = numeric_derivatives(theirs, point)
    assert jax.jit(ours)(point) == pytest.approx(theirs(point), rel=1e-13)
    np.testing.assert_allclose(jax.jit(jax.grad(ours))(point), gradient, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(jax.hessian(ours))(point), hessian, rtol=1e-5)


@pytest.mark.slow
def test_a_study_under_vmap_covers_the_truth(x64, designs):
    def one(key):
        return core.fit(ZIP, core.simulate(key, ZIP, TRUTH, designs), designs)

    fits = jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), 1000))
    assert fits.converged.all()
    covered = np.abs(joined(fits.coef) - joined(TRUTH)) < 1.96 * joined(fits.se)
    np.testing.assert_allclose(covered.mean(0), 0.95, atol=0.022)


@pytest.mark.slow
def test_grad_through_a_fit(x64, y, designs):
    def outcome(t):
        bent = designs | {"main": designs["main"] + t[0] * designs["main"] ** 2}
        weights, offsets = jnp.exp(t[1] * y / 9), {"zero": t[2] * designs["main"][:, 1]}
        result = core.fit(ZIP, y, bent, weights=weights, offsets=offsets)
        return result.coef["zero"][1] + 10 * result.se["main"][1] + result.loglik / 100

    point = np.array([0.1, 0.2, 0.3])
    expected = numeric_derivatives(jax.jit(outcome), point, 1e-3)[0]
    np.testing.assert_allclose(jax.jit(jax.grad(outcome))(point), expected, rtol=1e-4)


@pytest.mark.slow
def test_bootstrap_under_jit(x64, y, designs):
    result = fit(ZIP, y, designs)
    boot = jax.jit(lambda key: core.bootstrap(key, ZIP, result, designs, 501, batch_size=4))
    draws = joined(boot(jax.random.key(1)).coef)
    assert draws.shape == (501, 4)
    np.testing.assert_allclose(draws.std(0), joined(result.se), rtol=0.12)


def test_trouble_shows_in_the_status(x64, y, designs):
    assert fit(ZIP, y + 0.5, designs).status == core.Status.NOT_FINITE
    result = fit(ZIP, y, designs | {"main": np.c_[np.ones(400), np.full(400, 2)]})
    *_, status, _, _ = result  # a program may unpack it
    assert status == core.Status.UNIDENTIFIED
    assert np.isinf(result.se["main"]).all()
    assert np.isfinite(result.se["zero"]).all()
    with pytest.raises(ValueError, match="same rows"):
        core.fit(ZIP, y[:9], designs)
    with pytest.raises(ValueError, match="dispersion"):
        core.fit(ZIP, y, designs | {"dispersion": designs["main"]})


def custom_calls(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    return set(re.findall(r"custom_call @(\w+)", text))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There are only . clusters")
def test_the_solver_and_the_bootstrap_lower_for_cuda_with_no_host_callback(x64, data, y, designs):
    model = core.Inflated(core.NegativeBinomial())

    def both(y, designs):
        result = core.fit(model, y, designs)
        return result, core.bootstrap(jax.random.key(0), model, result, designs, 64, batch_size=32)

    fitted = zj.fit("y ~ x | z", data, cluster="site")._fitted
    plan = schemes.make_plan(fitted, "cluster", fitted.problem.clusters, 1, "newton")
    calls = custom_calls(both, y, designs)
    calls |= custom_calls(lambda index: tuple(resampling.replicate(plan, index)), 0)
    assert calls
    assert all(name.startswith("cu") for name in calls), calls
    # A callback either stops the export or shows up among the calls.
    with pytest.raises((NotImplementedError, ValueError)):
        custom_calls(lambda y: jax.pure_callback(np.sin, y, y), y)


@pytest.mark.parametrize(("counts", "most"), [((8,), 1), ((500,), 0), ((50, 8), 1), ((8, 500), 0)])
def test_only_a_tiny_batch_of_matrices_reaches_lapack(x64, counts, most):
    """A larger one could deadlock the CPU's threads."""
    if jax.default_backend() != "cpu":
        pytest.skip("LAPACK serves only the CPU.")
    roots = np.random.default_rng(0).normal(size=(*counts, 4, 6))
    matrices, solve = roots @ roots.mT, lambda matrix: linear.solve_positive(matrix, np.ones(4))
    for _ in counts:
        solve = jax.vmap(solve)
    text = jax.jit(solve).lower(matrices).as_text()
    assert set(re.findall(r'@lapack_.*num_batch_dims = "(\d)"', text)) == {str(most)}
    np.testing.assert_allclose(jax.jit(solve)(matrices), np.linalg.solve(matrices, np.ones(4)))


def test_a_large_batch_of_fits_reaches_lapack_one_matrix_at_a_time(x64, y, designs):
    if jax.default_backend() != "cpu":
        pytest.skip("LAPACK serves only the CPU.")
    many = jax.jit(jax.vmap(lambda w: core.fit(ZIP, y, designs, weights=w)))
    text = many.lower(np.ones((5000, len(y)))).as_text()
    assert set(re.findall(r'@lapack_.*num_batch_dims = "(\d)"', text)) == {"0"}


@pytest.mark.slow
def test_no_jax_setting_changes():
    code = (
        "import jax; before = dict(jax.config.values); import zijax;"
        "zijax.fit('y ~ 1', {'y': [3, 9, 4]}).bootstrap(2);"
        "assert all(jax.config.values[k] == v for k, v in before.items());"
        "print(jax.numpy.ones(1).dtype)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "float32"


@pytest.mark.slow
def test_a_weight_of_zero_has_its_derivative(x64):
    y, weights, model = jnp.array([1.0, 2, 3, 10]), jnp.array([1.0, 1, 1, 0]), core.Poisson()
    slopes = jax.grad(lambda w: core.fit(model, y, {}, weights=w).coef["main"][0])(weights)
    np.testing.assert_allclose(slopes, (y / 2 - 1) / 3, atol=1e-9)  # of the log of a weighted mean
    slopes = jax.grad(lambda w: core.log_likelihood(model, {"main": 0}, y, {}, weights=w))(weights)
    np.testing.assert_allclose(slopes, stats.poisson.logpmf(y, 1))


@pytest.mark.parametrize(("y", "x"), [(np.nan, 0), (-1, 0), (2, np.nan), (2, np.inf)])
def test_a_bad_row_without_weight_spoils_no_gradient(y, x, x64):
    model = core.Inflated(core.NegativeBinomial())
    coef = {"main": jnp.array([0.1, 1.0]), "zero": jnp.zeros(1), "dispersion": jnp.ones(1)}

    @jax.jit
    @jax.grad
    def slopes(coef, y, x):
        designs, y = (
            {"main": jnp.c_[jnp.ones(4), jnp.array([0, 1, 0.5, x])]},
            jnp.array([0, 4, 3, y]),
        )
        return core.log_likelihood(model, coef, y, designs, weights=jnp.array([1.0, 1, 1, 0]))

    found, expected = slopes(coef, float(y), float(x)), slopes(coef, 5.0, 0.3)
    assert all(np.allclose(found[part], expected[part]) for part in coef)


@pytest.mark.filterwarnings("ignore:.*It comes from Poisson")
def test_a_family_may_use_what_equinox_gives_its_modules(data):
    class Shifted(core.Poisson):
        shift: float = eqx.field(converter=float)
        name: str = eqx.field(static=True, default="shifted")

        def __check_init__(self):
            if self.shift < 0:
                raise ValueError("negative")

        def log_density(self, y, eta):
            return super().log_density(y, {"main": eta["main"] + self.shift})

    class Both(Shifted, eqx.Module):
        pass

    for family in (Shifted("2"), Both("2"), eqx.tree_at(lambda f: f.shift, Shifted(1), 2.0)):
        assert jax.tree.leaves(family) == [2.0] and family == type(family)(2)
        found = zj.fit("y ~ 1", data, family=family).coef.iloc[0]
        assert found == pytest.approx(np.log(data.y.mean()) - 2)
        with pytest.raises(AttributeError):
            family.shift = 3
    with pytest.raises(ValueError, match="negative"):
        Shifted(-1)


def test_the_derivative_by_a_continuous_response_is_the_hat_matrix(x64, y, designs):
    x = designs["main"]

    def slope(y):
        return core.fit(core.Gaussian(), y, {"main": x}).coef["main"][1]

    np.testing.assert_allclose(jax.jit(jax.grad(slope))(y), np.linalg.pinv(x)[1], atol=1e-9)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_derivative_by_counts_is_refused(mode, y, designs):
    def by_trials(trials):
        return core.log_likelihood(core.Binomial(), {"main": 0.0}, y, {}, trials=trials)

    with pytest.raises(zj.ModelError, match="no derivative by y"):
        jax.eval_shape(mode(lambda y: core.fit(ZIP, y, designs).loglik), y)
    with pytest.raises(zj.ModelError, match="no derivative by y"):
        mode(jax.jit(lambda y: core.log_likelihood(ZIP, TRUTH, y, designs)))(y)
    with pytest.raises(zj.ModelError, match="no derivative by trials"):
        jax.eval_shape(mode(by_trials), y + 1)


def test_traced_counts_that_do_not_vary_are_accepted(x64, y):
    @jax.jit
    def loglik(main, y):
        return core.log_likelihood(core.Poisson(), {"main": main}, y, {})

    assert jax.grad(loglik)(0.0, y) == pytest.approx(np.sum(y - 1))


def test_arguments_of_the_wrong_kind_are_named(y, designs):
    with pytest.raises(zj.ModelError, match="must be a family object"):
        core.fit(core.Poisson, y, designs)
    with pytest.raises(zj.ModelError, match="designs must be a dict"):
        core.fit(ZIP, y, designs["main"])
    with pytest.raises(zj.ModelError, match="offsets must be a dict"):
        core.fit(ZIP, y, designs, offsets=y)
    with pytest.raises(zj.ModelError, match="coef or start must be a dict"):
        core.log_likelihood(ZIP, np.zeros(4), y, designs)


def test_a_mean_is_differentiable_by_a_field_that_is_a_python_number(x64):
    class Scaled(core.Family):
        factor: float

        def log_density(self, y, eta):
            return jax.scipy.stats.poisson.logpmf(y, self.factor * jnp.exp(eta["main"]))

    slope = jax.grad(lambda factor: Scaled(factor).mean({"main": 1.0}))(2.0)
    assert slope == pytest.approx(np.e)
