"""Posteriors with latent values: their densities by dense algebra, and known truths recovered."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import sparse, stats
from scipy.special import expit, logsumexp

import zijax as zj
from zijax import bayes
from zijax.bayes import nuts
from zijax.bayes.fields import Graph
from zijax.bayes.spatial import Areas
from zijax.compilation.jit import JITS, Effort
from zijax.formula.adjacency import read_adjacency

pytestmark = pytest.mark.filterwarnings(
    "ignore:(R-hat|The effective|\\d+ of \\d+ draws):zijax.FitWarning"
)
QUICK = {"draws": 400, "warmup": 300, "seed": 1}
# A triangle with a tail, a pair, and an island.
SMALL = read_adjacency([(0, 1), (1, 2), (0, 2), (2, 3), (4, 5)], range(7))


@pytest.fixture(autouse=True)
def _quick_sampling(monkeypatch):
    """These chains run long, so their step alone is worth some optimization."""
    monkeypatch.setattr(
        nuts, "_advance", JITS[Effort.SOME](nuts._advance.function, static_argnums=3)
    )


def assert_recovers(fit, truth):
    found = fit.tidy().set_index(["part", "term"]).loc[list(truth)]
    assert np.all(np.abs(found["estimate"] - list(truth.values())) < 3.3 * found["std_error"]), (
        found
    )
    assert found["r_hat"].max() < 1.1 and fit.divergences < 8


def covariance_of(adjacency, kind, shape):
    matrix = adjacency.matrix.toarray()
    degrees = matrix.sum(axis=0)
    if kind == "car":
        return np.linalg.inv(np.diag(np.maximum(degrees, degrees == 0)) - shape * matrix)
    found = np.linalg.pinv(np.diag(degrees) - matrix, 1e-10) + np.diag(degrees == 0)
    regions = sparse.csgraph.connected_components(matrix)[1]
    found /= np.exp(pd.Series(np.log(np.diag(found))).groupby(regions).transform("mean").to_numpy())
    return found if kind == "icar" else shape * found + (1 - shape) * np.eye(len(matrix))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("kind", ["car", "icar", "bym2"])
def test_a_field_has_its_covariance_and_a_constant_mass(kind):
    """The raw density is normal, so its Hessian gives the effects' covariance and its integral."""
    areas = Areas(Graph.of(SMALL, kind != "car"), ("main", "zero"), kind, True, 3)
    tuning, masses = np.random.default_rng(1).gamma(1, 3, (2, 3, 7)), []

    @jax.jit
    def parts(hypers):
        def realized(raw):
            effects, log_density = areas.realize(hypers, raw, tuning)
            return areas.surfaces(hypers, effects).ravel(), log_density

        zero = np.zeros(areas.size)
        curvature = -jax.hessian(lambda raw: realized(raw)[1])(zero)
        return jax.jacfwd(lambda raw: realized(raw)[0])(zero), curvature, realized(zero)[1]

    for first, second, shape, memory, link in (
        (0.7, 1.4, 0.9, 0.5, -0.4),
        (2, 0.1, 0.2, -0.8, 0.6),
    ):
        hypers = np.array([first, second, *[shape] * (kind != "icar"), memory, link])
        slopes, curvature, top = parts(hypers)
        between = np.array([[1, link], [link, 1]]) * np.outer(hypers[:2], hypers[:2])
        over_time = memory ** np.abs(np.arange(3) - np.arange(3)[:, None])
        expected = np.kron(between, np.kron(over_time, covariance_of(SMALL, kind, shape)))
        np.testing.assert_allclose(
            slopes @ np.linalg.solve(curvature, slopes.T), expected, atol=1e-4
        )
        masses.append(float(top) - np.linalg.slogdet(curvature)[1] / 2)
    assert masses[0] == pytest.approx(masses[1], abs=1e-5)
    keys = jax.random.split(jax.random.key(1), 20_000)
    drawn = jax.jit(jax.vmap(lambda key: areas.surfaces(hypers, areas.draw(key, hypers)).ravel()))(
        keys
    )
    sizes = np.sqrt(np.diag(expected))
    assert np.abs((np.cov(drawn.T) - expected) / np.outer(sizes, sizes)).max() < 0.04


def lattice(side):
    path = sparse.diags([np.ones(side - 1)] * 2, [-1, 1])
    return sparse.kronsum(path, path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "family"),
    [
        ("bym2", "poisson"),
        ("car", "negbin"),
        ("icar", "cmp"),
    ],
)
def test_spatial_effects_are_recovered(kind, family):
    rng, matrix = np.random.default_rng(2), lattice(8)
    covariance = covariance_of(read_adjacency(matrix, None), kind, 0.8)
    field, area = 0.6 * rng.multivariate_normal(np.zeros(64), covariance), np.arange(500) % 64
    x = rng.normal(size=500)
    means = np.exp(1 + 0.3 * x + field[area]) * (
        rng.gamma(4, 1 / 4, 500) if family == "negbin" else 1
    )
    data = {"y": rng.poisson(means) * (rng.uniform(size=500) > expit(-1)), "x": x, "area": area}
    fit = bayes.fit(
        "y ~ x | 1", data, family=family, latent=bayes.Spatial("area", matrix, kind), **QUICK
    )
    truth = {("main", "Intercept"): 1, ("main", "x"): 0.3, ("zero", "Intercept"): -1}
    assert_recovers(fit, truth | {("spatial", "sd"): 0.6})
    found = fit.group_effects(0.9)
    assert np.mean((found["conf_low"] < field) & (field < found["conf_high"])) > 0.75
    with pytest.raises(zj.DataError, match="area '64' of 'area' is not in the adjacency"):
        fit.predict({"x": [0], "area": [64]})


@pytest.mark.slow
def test_correlated_fields_over_time_are_recovered_and_go_on():
    rng, matrix = np.random.default_rng(3), lattice(6)
    over_time = 0.7 ** np.abs(np.arange(5) - np.arange(5)[:, None])
    covariance = np.kron(over_time, covariance_of(read_adjacency(matrix, None), "icar", 0))
    first, second = rng.multivariate_normal(np.zeros(180), covariance, 2)
    cell = np.arange(2000) % 180
    zero = -0.5 + (-0.6 * first + 0.8 * second)[cell]
    y = rng.poisson(np.exp(1.5 + 0.5 * first[cell])) * (rng.uniform(size=2000) > expit(zero))
    latent = bayes.Spatial(
        "area", matrix, "icar", parts=["main", "zero"], correlated=True, time="t"
    )
    fit = bayes.fit(
        "y ~ 1 | 1", {"y": y, "area": cell % 36, "t": cell // 36}, latent=latent, **QUICK
    )
    truth = {"sd": 0.5, "zero.sd": 1, "memory": 0.7, "cor": -0.6}
    assert_recovers(fit, {("spatial", name): value for name, value in truth.items()})
    links = fit.predict_draws({"area": [0, 0], "t": [4, 6]}, "link") - fit.draws["main"].to_numpy()
    own = fit.draws["spatial"]
    surprises = (links[:, 1] - own["memory"] ** 2 * links[:, 0]) / np.sqrt(1 - own["memory"] ** 4)
    assert np.mean((surprises / own["sd"]) ** 2) == pytest.approx(covariance[0, 0], rel=0.15)


def test_every_kind_of_adjacency_is_read_alike():
    from libpysal import graph, weights

    pysal = weights.lat2W(3, 3)
    edges = np.transpose(sparse.triu(lattice(3)).nonzero())
    named = pd.DataFrame(lattice(3).toarray())
    standardized = weights.lat2W(3, 3)
    standardized.transform = "r"
    for given in (pysal, standardized, graph.Graph.from_W(pysal), named, lattice(3).toarray()):
        assert (read_adjacency(given, None).matrix != lattice(3)).nnz == 0
    for given in (edges, np.vstack([edges, edges[:, ::-1]]).tolist(), pd.DataFrame(edges)):
        assert (read_adjacency(given, range(9)).matrix != lattice(3)).nnz == 0


@pytest.mark.parametrize(
    ("adjacency", "areas", "message"),
    [
        (sparse.csr_array(np.triu(np.ones((3, 3)), 1)), "abc", "not symmetric: from 'a' to 'b'"),
        (np.ones((3, 3)), None, "'0' is its own neighbour"),
        (-lattice(2), None, "not negative"),
        (lattice(2), "abc", "there are 3 areas"),
        ([("a", "z")], "abc", "'z', which areas= lacks"),
        ([("a", "b")], "aab", "'a' is named twice"),
        ([1, 2, 3], None, "must be a square matrix"),
    ],
)
def test_bad_adjacencies(adjacency, areas, message):
    with pytest.raises(zj.DataError, match=message):
        bayes.Spatial("area", adjacency, areas=areas)


@pytest.mark.slow
def test_a_random_intercepts_posterior_and_evidence_are_the_integrals():
    rng, g = np.random.default_rng(1), np.arange(40) // 5
    y = rng.normal(rng.normal(size=8)[g], 1)
    priors = {"main": dist.Normal(0, 2), "random": dist.Exponential(1)}
    options = {"family": "gaussian", "dispersion": "~ 0 + offset(0)", "priors": priors, "seed": 1}
    fit = bayes.fit("y ~ (1 | g)", {"y": y, "g": g}, draws=4000, **options)
    spreads = np.linspace(0.005, 5, 500)
    covariances = [4 + np.eye(40) + sd**2 * (g == g[:, None]) for sd in spreads]
    terms = [stats.multivariate_normal.logpdf(y, cov=v) for v in covariances] - spreads
    weights = np.exp(terms - logsumexp(terms))
    assert fit.coef["random"].item() == pytest.approx(weights @ spreads, abs=0.025)
    evidence = fit.log_marginal_likelihood()
    expected = logsumexp(terms) + np.log(spreads[1] - spreads[0])
    assert abs(evidence.estimate - expected) < 4 * evidence.std_error < 0.1
    known, new = fit.predict_draws({"g": [3, 99]}).T - fit.draws["main"].to_numpy().T
    assert known.mean() == pytest.approx(fit.group_effects()["estimate"][3])
    assert np.std(new / fit.draws["random"].iloc[:, 0]) == pytest.approx(1, rel=0.03)


@pytest.mark.slow
def test_smooths_ties_and_correlated_effects_agree_with_the_likelihood_fits():
    rng, g = np.random.default_rng(5), np.arange(1000) // 20
    x, z = rng.uniform(-1, 1, (2, 1000))
    curve, effects = (
        1.2 + np.sin(3 * x),
        rng.multivariate_normal([0, 0], [[0.3, 0.2], [0.2, 0.3]], 50),
    )
    y = rng.poisson(np.exp(curve)) * (rng.uniform(size=1000) > expit(0.5 - curve))
    grouped = rng.poisson(np.exp(1.5 + effects[g, 0] + effects[g, 1] * z))
    data = {"y": y, "grouped": grouped, "x": x, "z": z, "g": g}
    fit, best = (
        f("y ~ s(x)", data, inflate=zj.Tied(), **o) for f, o in ((bayes.fit, QUICK), (zj.fit, {}))
    )
    found, expected = fit.predict_interval(kind="link"), best.predict_interval(kind="link")
    assert np.all(np.abs(found["estimate"] - expected["estimate"]) < 0.5 * expected["std_error"])
    assert_recovers(fit, {("zero", "Intercept"): 0.5, ("zero", "main"): -1})
    mixed = bayes.fit("grouped ~ z + (1 + z | g)", data, **QUICK)
    truth = {"sd(Intercept | g)": 0.3**0.5, "sd(z | g)": 0.3**0.5, "cor(Intercept, z | g)": 2 / 3}
    assert_recovers(mixed, {("random", name): value for name, value in truth.items()})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["state", "switching", "pair"])
def test_other_structures_recover_their_truth(name):
    from test_dependent_studies import MODELS, covariates

    formula, options, coef = MODELS[name]
    data = zj.Scenario(formula, coef=coef, covariates=covariates, **options).simulate(500, seed=1)
    fit = bayes.fit(formula, data, **options, **QUICK)
    truth = np.concatenate(list(coef.values()), dtype=float)
    truth[-2:] = [np.exp(truth[-2]), np.tanh(truth[-1])] if name == "state" else truth[-2:]
    assert_recovers(fit, dict(zip(fit.coef.index, truth, strict=True)))
    later = data[data.t == 9].assign(t=10)
    np.testing.assert_allclose(
        fit.simulate(2000, 1, data=later).mean(), fit.predict(later).mean(), rtol=0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2])
def test_latent_factors_are_recovered(count):
    rng, subject = np.random.default_rng(4), np.arange(1000) // 5
    x, factors = rng.normal(size=1000), rng.gamma(1, 1, (count, 200))[:, subject]
    main, risk = ([1], [1]) if count == 1 else ([0.85, 0.15], [0.2, 0.8])
    at_risk = rng.poisson(risk @ factors * np.exp(0.7 + 0.5 * x)) > 0
    data = {
        "y": at_risk * rng.poisson(main @ factors * np.exp(1.5 + 0.3 * x)),
        "x": x,
        "id": subject,
    }
    fit = bayes.fit(
        "y ~ x | x", data, zero_link="loglog", latent=bayes.LatentFactors("id", count), **QUICK
    )
    truth = dict(zip(fit.coef.index, [1.5, 0.3, 0.7, 0.5, *main, *risk], strict=False))
    assert_recovers(fit, {k: -v if k[0] == "zero" else v for k, v in truth.items()})


@pytest.mark.slow
def test_the_k_zig_link_is_recovered():
    rng = np.random.default_rng(2)
    z = rng.normal(0, 2, 4000)
    y = rng.poisson(6, 4000) * (rng.uniform(size=4000) < expit(1 - 1.5 * z) ** 4)
    fit = bayes.fit("y ~ 1 | z", {"y": y, "z": z}, zero_link=bayes.KZIG(), **QUICK)
    assert_recovers(fit, {("zero", "Intercept"): -1, ("zero", "z"): 1.5, ("link", "k"): 4})
    draws = fit.draws
    expected = 1 - expit(-draws["zero"].sum(axis=1)) ** draws["link", "k"]
    np.testing.assert_allclose(fit.predict_draws({"z": [1]}, "inflation")[:, 0], expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["classical", "berkson"])
def test_a_measurement_error_is_undone(kind):
    rng = np.random.default_rng(3)
    z, own, error = rng.normal(size=(3, 1000))
    x, w = (0.6 * z + own + 0.7 * error * (kind == which) for which in ("berkson", "classical"))
    y = rng.poisson(np.exp(1 + 0.6 * x - 0.3 * z)) * (rng.uniform(size=1000) > expit(x - 1))
    data, formula = {"y": y, "w": w, "z": z}, "y ~ w + z | w"
    fit = bayes.fit(formula, data, latent=bayes.MeasurementError("w", 0.7, kind), **QUICK)
    truth = [1, 0.6, -0.3, -1, 1]
    assert_recovers(fit, dict(zip(fit.coef.index, [*truth, 1], strict=False)))
    naive = zj.fit(formula, data)
    assert np.max(np.abs(naive.coef - truth) / naive.se) > 3.3


@pytest.mark.parametrize("term", ["I(z^2)", "abs(z)", "log(z)"])
def test_a_covariate_with_an_error_must_enter_linearly(data, term):
    with pytest.raises(zj.ModelError, match="linearly"):
        bayes.fit(f"y ~ {term}", data.assign(z=data.z + 9), latent=bayes.MeasurementError("z", 0.7))
