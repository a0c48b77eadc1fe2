"""Fields and known matrices, against glmmTMB, dense algebra and the formulas of kriging."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from paths import REFERENCES
from scipy import sparse, special, stats
from scipy.spatial.distance import cdist

import zijax as zj
from zijax.compilation.host import host
from zijax.compilation.keys import describe
from zijax.features.mixed import places
from zijax.features.mixed.neighbours import coarse_to_fine, nearest_earlier
from zijax.features.mixed.posterior_draws import posterior_predictors

STORED = json.loads((REFERENCES / "fields.json").read_text())
COUNTS = pd.DataFrame(STORED["data"])
AREAS = 16
CENTRES = np.stack(np.divmod(np.arange(AREAS), 4), axis=1)
ADJACENCY = (cdist(CENTRES, CENTRES) == 1) * np.outer(*[np.arange(AREAS) != 3] * 2) * 1.0
KINSHIP = np.exp(-cdist(CENTRES, CENTRES) / 2) * np.equal.outer(*[np.arange(AREAS) // 7] * 2)
NAMES = [f"s{k}" for k in range(AREAS)]


def matern(first, second, reach, nu):
    x = np.maximum(cdist(first, second) / reach, 1e-20)
    return 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)


def car(rho):
    return np.linalg.inv(np.diag(np.maximum(ADJACENCY.sum(axis=1), 1)) - rho * ADJACENCY)


def curvature(function, at, step=2e-3):
    """The gradient and the Hessian by central differences."""
    moves = step * np.eye(len(at))
    slopes = np.array([function(at + a / 10) - function(at - a / 10) for a in moves]) * 5 / step
    hessian = np.zeros((len(at), len(at)))
    for i, j in zip(*np.tril_indices(len(at)), strict=True):
        values = (
            s * t * function(at + s * moves[i] + t * moves[j]) for s in (1, -1) for t in (1, -1)
        )
        hessian[i, j] = hessian[j, i] = sum(values) / (4 * step**2)
    return slopes, hessian


def assert_is_the_maximum(fit, loglik):
    assert fit.status == "converged"
    assert_allclose(fit.loglik, loglik(fit.coef.to_numpy()), atol=2e-3)
    slopes, hessian = curvature(loglik, fit.coef.to_numpy())
    assert np.abs(slopes * fit.se).max() < 2e-3
    assert_allclose(fit.se, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=2e-3)


@pytest.fixture(scope="module")
def panel():
    """Area 3 is an island, area 9 has no rows, and no row has the time 2."""
    rng, size = np.random.default_rng(8), 110
    area, time = rng.choice(np.delete(np.arange(AREAS), 9), size), rng.choice([0, 1, 3], size)
    memory = 0.7 ** np.abs(np.subtract.outer(range(4), range(4)))
    field = np.linalg.cholesky(memory) @ rng.normal(size=(4, AREAS)) @ np.linalg.cholesky(KINSHIP).T
    x, (lon, lat) = rng.normal(size=size), CENTRES[area].T
    y = 1 + x * (0.5 + 0.4 * field[0, ::-1][area]) + field[time, area] + 0.4 * rng.normal(size=size)
    columns = {"area": area, "species": np.array(NAMES)[area], "t": time, "lon": lon, "lat": lat}
    return pd.DataFrame({"y": y, "x": x, **columns})


@pytest.fixture(scope="module")
def counted():
    return zj.fit("y ~ x + matern(lon, lat)", COUNTS, inflate="~ 1")


@pytest.mark.parametrize("case", STORED["cases"], ids=lambda case: str(case["nu"]))
def test_a_field_is_glmmtmbs(case):
    fit = zj.fit(f"y ~ x + matern(lon, lat, nu={case['nu']})", COUNTS, inflate="~ 1")
    assert_allclose(fit.loglik, case["loglik"], atol=2e-4)
    assert_allclose(fit.coef, case["coef"], atol=5e-4)
    assert_allclose(fit.se, case["se"], rtol=2e-3)


@pytest.mark.parametrize("nu", [0.2, 0.5, 1, 1.5, 2, 3.7, 12.5])
def test_the_correlation_and_its_slope_are_bessels(nu):
    at = np.geomspace(1e-3, 50, 30)[:, None]
    values, slopes = places.matern(np.r_[0, at[:, 0]], nu)
    assert_allclose(values, np.r_[1, matern([[0]], at, 1, nu)[0]], rtol=1e-12)
    ahead, behind = (matern([[0]], at, np.exp(step), nu)[0] for step in (1e-5, -1e-5))
    assert_allclose(slopes, np.r_[0, ahead - behind] / 2e-5, rtol=1e-6, atol=1e-9)


def by_area(matrix, rows):
    return matrix[np.ix_(rows["area"], rows["area"])]


def in_time(parameter, rows):
    return np.tanh(parameter) ** np.abs(np.subtract.outer(*[rows["t"].to_numpy()] * 2))


def with_slope(own, rows):
    design, sizes, rho = np.c_[np.ones(len(rows)), rows["x"]], np.exp(own[:2]), np.tanh(own[2])
    return design @ (np.outer(sizes, sizes) * [[1, rho], [rho, 1]]) @ design.T


NORMAL = {
    "matern(lon, lat, nu=1.5, time='t')": lambda own, rows: (
        by_area(matern(CENTRES, CENTRES, np.exp(own[1]), 1.5), rows)
        * in_time(own[2], rows)
        * np.exp(2 * own[0])
    ),
    "car(1 | area)": lambda own, rows: np.exp(2 * own[0]) * by_area(car(np.tanh(own[1])), rows),
    "car(1 | area, time='t')": lambda own, rows: (
        np.exp(2 * own[0]) * by_area(car(np.tanh(own[1])), rows) * in_time(own[2], rows)
    ),
    "kin(1 + x | species)": lambda own, rows: with_slope(own, rows) * by_area(KINSHIP, rows),
    "inverse(1 | area, time='t')": lambda own, rows: (
        np.exp(2 * own[0]) * by_area(KINSHIP, rows) * in_time(own[1], rows)
    ),
}


def fit_normal(term, data):
    structures = {
        "car": zj.CAR(ADJACENCY),
        "kin": zj.KnownCovariance(pd.DataFrame(KINSHIP, NAMES, NAMES)),
        "inverse": zj.KnownCovariance(sparse.csr_array(np.linalg.inv(KINSHIP)), precision=True),
    }
    used = {name: own for name, own in structures.items() if term.startswith(name)}
    return zj.fit(f"y ~ x + {term}", data, family="gaussian", structures=used)


def normal_loglik(data, covariance):
    def loglik(coef):
        root = np.linalg.cholesky(
            covariance(coef[3:]) + np.exp(2 * coef[2]) * np.eye(len(data["y"]))
        )
        residuals = np.linalg.solve(root, np.asarray(data["y"] - coef[0] - coef[1] * data["x"]))
        return stats.norm.logpdf(residuals).sum() - np.log(root.diagonal()).sum()

    return loglik


def kriged(fit, data, both, covariance):
    """The best predictors of the rows after the data, and their errors with the estimates' own."""
    size, design = len(data), np.c_[np.ones(len(both)), both["x"]]

    def given(coef):
        whole = covariance(coef[3:])
        observed = whole[:size, :size] + np.exp(2 * coef[2]) * np.eye(size)
        weights = np.linalg.solve(observed, whole[:size, size:])
        means = (
            design[size:] @ coef[:2] + (data["y"].to_numpy() - design[:size] @ coef[:2]) @ weights
        )
        return means, whole.diagonal()[size:] - np.sum(weights * whole[:size, size:], axis=0)

    coef = fit.coef.to_numpy()
    slopes = np.array([given(coef + a)[0] - given(coef - a)[0] for a in 1e-5 * np.eye(len(coef))])
    (means, variances), slopes = given(coef), slopes / 2e-5
    return means, variances, np.sum(slopes * (fit.vcov.to_numpy() @ slopes), axis=0)


@pytest.fixture(scope="module", params=NORMAL)
def normal(request, panel):
    return fit_normal(request.param, panel), NORMAL[request.param]


def test_a_normal_response_has_its_exact_likelihood(normal, panel):
    fit, covariance = normal
    assert_is_the_maximum(fit, normal_loglik(panel, lambda own: covariance(own, panel)))


def test_new_levels_and_times_are_kriged_even_from_a_file(normal, panel, tmp_path):
    (fit, covariance), area = normal, np.array([9, 9, 3, 0, 5])
    new = pd.DataFrame({"area": area, "t": [1, 2, 6, -1, 3], "x": [0.5, 1, -1, 0, 2]})
    new = new.assign(species=np.array(NAMES)[area], lon=CENTRES[area, 0], lat=CENTRES[area, 1])
    both = pd.concat([panel, new])
    means, variances, more = kriged(fit, panel, both, lambda own: covariance(own, both))
    fit.save(tmp_path / "fit")
    for own in (fit, zj.load(tmp_path / "fit")):
        found = own.predict_interval(new, "link")
        assert_allclose(found["estimate"], means, atol=1e-4)
        assert_allclose(found["std_error"], np.sqrt(variances + more), rtol=2e-4)


def test_far_from_the_data_an_interval_spans_the_field_but_not_a_new_group():
    data = COUNTS.assign(g=np.arange(len(COUNTS)) % 8)
    data["y"] *= 1 + data["g"] % 3
    fit = zj.fit("y ~ matern(lon, lat) + (1 | g)", data)
    far, sds = {"lon": [1e6], "lat": [0.0], "g": [99]}, fit.variance_components()["estimate"]
    field, group = (sds[sds.index.get_level_values("kind") == "sd"]).to_numpy()
    intercept, found = fit.coef["main"].item(), fit.predict_interval(far).iloc[0]
    assert found["estimate"] == pytest.approx(np.exp(intercept + (field**2 + group**2) / 2))
    slopes = np.eye(4)[0] + group**2 * np.eye(4)[3]
    error = np.sqrt(field**2 + slopes @ fit.vcov.to_numpy() @ slopes)
    ends = intercept + group**2 / 2 + stats.norm.ppf([0.025, 0.975]) * error
    assert_allclose(found[["conf_low", "conf_high"]], np.exp(ends), rtol=1e-5)


def test_draws_and_solves_have_the_covariance(normal, panel):
    (fit, covariance), own = normal, normal[0].coef["random"].to_numpy()
    model, rows = fit._fitted.problem.model, fit._fitted.problem.rows
    with host():
        relation, root = model.relation(rows, 0), model.blocks[0].root(own)
        spread = relation.spread(own, np.eye(relation.count))
        assert_allclose(relation.solve(own, np.eye(relation.count)), spread.T @ spread, atol=1e-9)
    loadings = (root.T @ rows.context.slopes[0])[:, : len(panel)]
    at_rows = spread[:, relation.codes[: len(panel)]]
    assert_allclose(
        loadings.T @ loadings * (at_rows.T @ at_rows), covariance(own, panel), atol=1e-4
    )


def scattered(size, nu, seed=1, twins=False):
    rng = np.random.default_rng(seed)
    points, x = rng.uniform(size=(size, 2)), rng.normal(size=size)
    if twins:
        points[size // 2 :] = np.nextafter(points[: size // 2], 2)
    root = np.linalg.cholesky(matern(points, points, 0.25, nu) + 1e-9 * np.eye(size))
    y = 1 + x + root @ rng.normal(size=size) + 0.4 * rng.normal(size=size)
    return pd.DataFrame({"y": y, "x": x, "lon": points[:, 0], "lat": points[:, 1]})


def over_places(rows, nu):
    points = rows[["lon", "lat"]].to_numpy()
    return lambda own: np.exp(2 * own[0]) * matern(points, points, np.exp(own[1]), nu)


@pytest.mark.parametrize(("nu", "twins"), [(0.5, True), (4.5, False)])
def test_a_singular_correlation_does_no_harm(nu, twins):
    """Places that differ by rounding, and a very smooth field."""
    data = scattered(80, nu, twins=twins)
    fit = fit_normal(f"matern(lon, lat, nu={nu})", data)
    assert_is_the_maximum(fit, normal_loglik(data, over_places(data, nu)))


def test_vecchias_likelihood_is_that_of_its_conditionals():
    data, count = scattered(60, 0.5).sort_values("lon"), 4
    fit = fit_normal(f"matern(lon, lat, neighbours={count})", data)
    order = coarse_to_fine(points := data[["lon", "lat"]].to_numpy(), points[:0])
    data, distances = data.iloc[order], cdist(points[order], points[order])

    def covariance(own):
        exact, lines = np.exp(2 * own[0] - distances / np.exp(own[1])), np.eye(len(data))
        for k, line in enumerate(lines):
            near = np.argsort(distances[k, :k])[:count]
            line[near] = -np.linalg.solve(exact[np.ix_(near, near)], exact[near, k])
            line /= np.sqrt(line @ exact[k])
        return np.linalg.inv(lines.T @ lines)

    assert_is_the_maximum(fit, normal_loglik(data, covariance))
    assert "Vecchia's approximation, 4 neighbours" in " ".join(str(fit.summary()).split())
    # New places leave the fitted ones as they were.
    with_new = pd.concat([data[:5], scattered(30, 0.5, seed=2)])
    assert_allclose(fit.predict_interval(with_new)[:5], fit.predict_interval(data[:5]), rtol=1e-6)


def test_the_order_goes_from_coarse_to_fine():
    points = np.random.default_rng(0).normal(size=(400, 3))
    order = coarse_to_fine(points, points[:0])
    assert_array_equal(np.sort(order), np.arange(400))
    distances = np.where(np.tri(400, k=-1), cdist(points[order], points[order]), np.inf)
    assert stats.spearmanr(distances.min(axis=1)[1:], np.arange(399))[0] < -0.95
    assert_array_equal(nearest_earlier(points[order], 7, 6), np.argsort(distances[7:])[:, :6])


@pytest.mark.parametrize("joint", [False, True])
def test_many_new_places_are_nearly_kriged(joint):
    old, new = np.split(np.random.default_rng(3).uniform(size=(700, 2)), [150])
    both, own = np.r_[old, new], np.array([0, np.log(0.2)])
    with host():
        relation = places.MaternPlaces(both.T, np.arange(700) < 150, 0.5, False, None, joint)
        values = relation.at(own).values
        assert_allclose(
            relation.solve(own, relation.matrix(values).toarray()), np.eye(700), atol=1e-8
        )
    found = np.linalg.inv(relation.matrix(values).toarray())[np.ix_(relation.codes, relation.codes)]
    errors = np.abs(found - matern(both, both, 0.2, 0.5))
    assert (
        errors[:150, :150].max() < 1e-5 and max(errors[:150].max(), errors.diagonal().max()) < 0.02
    )
    assert (errors[150:, 150:].max() < 0.02) == joint


def test_a_shared_field_has_laplaces_likelihood():
    """In a hurdle model, whose log posterior is concave and easy to write."""
    rng, size = np.random.default_rng(2), 300
    area, x = rng.integers(AREAS, size=size), rng.normal(size=size)
    field = (np.linalg.cholesky(car(0.8)) @ rng.normal(size=AREAS))[area]
    y = (3 + x + field + 0.5 * rng.normal(size=size)) * (
        rng.logistic(size=size) > -0.5 - 1.5 * field
    )
    term, data = "car(1 | area, tag='f')", {"y": y, "x": x, "area": area}
    options = {
        "family": "gaussian",
        "inflate": f"~ {term}",
        "structures": {"car": zj.CAR(ADJACENCY)},
    }
    fit, design = zj.fit(f"y ~ x + {term}", data, **options), np.eye(AREAS)[area]

    def loglik(coef):
        start, slope, odds, log_noise, log_sd, loading, angle = coef
        precision, u = np.linalg.inv(np.exp(2 * log_sd) * car(np.tanh(angle))), np.zeros(AREAS)
        weights = (y != 0) * np.exp(-2 * log_noise)
        for _ in range(8):
            left, p = y - start - slope * x - u[area], special.expit(odds + loading * u[area])
            hessian = precision + np.diag((weights + loading**2 * p * (1 - p)) @ design)
            scores = (weights * left + loading * ((y == 0) - p)) @ design
            u = u + np.linalg.solve(hessian, scores - precision @ u)
        rows = np.where(
            y == 0, np.log(p), np.log1p(-p) + stats.norm.logpdf(left, 0, np.exp(log_noise))
        )
        sizes = np.linalg.slogdet(precision)[1] - np.linalg.slogdet(hessian)[1]
        return rows.sum() + (sizes - u @ precision @ u) / 2

    assert_is_the_maximum(fit, loglik)
    assert fit.variance_components().index.get_level_values("kind").tolist() == [
        "sd",
        "loading",
        "rho",
    ]


@pytest.mark.slow
def test_draws_given_the_data_follow_a_skewed_posterior():
    """The normal approximation centres on the mode, and importance sampling finds the mean."""
    y, rng = np.array([0, 0, 0, 1, 9, 30, 0, 2]), np.random.default_rng(0)
    kinship = 0.6 * np.eye(8) + 0.4
    options = {"structures": {"kin": zj.KnownCovariance(kinship)}}
    fit = zj.fit("y ~ kin(1 | g)", {"y": y, "g": np.arange(8)}, **options)
    (mean, log_sd), modes = fit.coef, fit.predict(kind="link")
    prior = stats.multivariate_normal(np.full(8, mean), np.exp(2 * log_sd) * kinship)
    spread = np.linalg.inv(np.linalg.inv(prior.cov) + np.diag(np.exp(modes)))
    proposal = stats.multivariate_t(modes, spread, df=6, seed=rng)
    eta = proposal.rvs(100_000)
    weights = special.softmax(
        prior.logpdf(eta) + np.sum(y * eta - np.exp(eta), 1) - proposal.logpdf(eta)
    )
    expected = weights @ eta
    with host():
        draws = np.array([own["main"] for own in posterior_predictors(fit._fitted, 600, 1)])
    sizes = np.sqrt(weights @ (eta - expected) ** 2)
    assert np.mean((modes - expected) / sizes) > 0.25
    assert abs(np.mean((draws.mean(axis=0) - expected) / sizes)) < 0.08
    assert_allclose(draws.std(axis=0), sizes, rtol=0.15)


@pytest.mark.slow
def test_a_conditional_simulation_follows_the_prediction_at_new_places(counted):
    new = {"x": [0, 0, 0], "lon": [1, 1.01, 8], "lat": [2, 2, 5]}
    draws = counted.simulate(1500, seed=1, data=new, random="conditional")
    assert_allclose(draws.mean(axis=0), counted.predict(new), rtol=0.09)
    assert np.corrcoef(draws.T)[0, 1] > 0.1 > abs(np.corrcoef(draws.T)[0, 2])


@pytest.mark.slow
def test_a_known_matrix_is_studied():
    kin = {"kin": zj.KnownCovariance(KINSHIP)}
    covariates = {"g": np.arange(160) % AREAS}
    coef = {"main": [2], "random": [-0.5]}
    scenario = zj.Scenario("y ~ kin(1 | g)", structures=kin, coef=coef, covariates=covariates)
    table = zj.study(scenario, replicates=20, seed=1).summary()
    assert np.all(np.abs(table["bias"]) < 0.25)


def test_a_map_shows_the_field_and_its_errors(counted):
    figure = pytest.importorskip("matplotlib.figure")
    effects, seen = counted.group_effects(), COUNTS.drop_duplicates("lon").sort_values("lon")
    effects = effects.set_index("level").loc[
        [f"{a:g}:{b:g}" for a, b in seen[["lon", "lat"]].values]
    ]
    for show in ("estimate", "std_error"):
        ax = zj.plot.field(counted, seen, show=show, ax=figure.Figure().subplots())
        assert_allclose(ax.collections[0].get_array(), effects[show], atol=1e-7)
    ax = zj.plot.field(counted, seen, "mean", ax=figure.Figure().subplots())
    assert_allclose(ax.collections[0].get_array(), counted.predict(seen))
    cells = zj.plot.field(counted, ax=figure.Figure().subplots()).collections[0].get_array()
    assert cells.count() > 2000 and 0.8 < cells.max() / effects["estimate"].max() < 1.1
    with pytest.raises(zj.ModelError, match="field that moves"):
        zj.plot.field(counted, time=3)


def test_a_matrix_is_known_by_its_content():
    first, same = zj.KnownCovariance(KINSHIP), zj.KnownCovariance(sparse.coo_array(KINSHIP))
    assert first == same and hash(first) == hash(same) and describe(first) == describe(same)
    others = [zj.KnownCovariance(2 * KINSHIP), zj.KnownCovariance(KINSHIP, NAMES)]
    others += [zj.KnownCovariance(KINSHIP, precision=True), zj.CAR(ADJACENCY)]
    assert len({first, *others}) == len({describe(own) for own in (first, *others)}) == 5


@pytest.mark.parametrize(
    ("matrix", "labels", "message"),
    [
        (np.tril(KINSHIP), None, "not symmetric: it is 0.606531 at .'1', '0'."),
        (np.ones((3, 3)), "abc", "not positive definite: 'a' and 'b' have a correlation of size 1"),
        (1.6 * np.eye(3) - 0.6, None, "not positive definite: some combination"),
        (ADJACENCY, None, "not distances"),
        (np.eye(3), "aab", "'a' twice"),
        (np.eye(3), "ab", "2 labels"),
        (np.ones((2, 3)), None, "square"),
        ([[1, np.nan], [np.nan, 1]], None, "missing"),
        (pd.DataFrame(np.eye(2), ["a", "b"], ["b", "a"]), None, "index's labels"),
    ],
)
def test_a_bad_matrix_is_refused(matrix, labels, message):
    with pytest.raises(zj.DataError, match=message):
        zj.KnownCovariance(matrix, labels)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("matern(lon, lat, nu=0)", "nu= must be above 0"),
        ("matern(lon, lat, neighbours=2.5)", "positive whole number"),
        ("matern(lon, lat, x, t)", "one to three"),
        ("matern(lon, lon)", "twice"),
        ("matern(lon, species)", "coordinate 'species' must be numeric"),
        ("matern(one)", "needs three"),
        ("matern(lon, time='x')", "whole numbers"),
        ("matern(lon, time='one')", "single value"),
        ("car(1 | species)", "a level that its CAR lacks"),
        ("car(1 | area:t)", "one column"),
        ("kin(1 | area)", "a level that its KnownCovariance lacks"),
    ],
)
def test_a_bad_term_is_refused(panel, term, message):
    with pytest.raises((zj.DataError, zj.FormulaError), match=message):
        fit_normal(term, panel.assign(one=1))
