"""The infinite sums behind the CMP and Tweedie densities, against mpmath."""

import itertools
import math

import jax
import mpmath as mp
import numpy as np
import pytest
from checks import assert_follows, default_jit

from zijax.core import CMP, CMPMean, Tweedie
from zijax.numerics import interpolation
from zijax.numerics.cmp_sums import sums_at_mean
from zijax.solvers.row_derivatives import row_derivatives

pytestmark = [pytest.mark.optimized, pytest.mark.usefixtures("x64")]

POWERS = [0.01, 0.05, 0.3, 1, 3, 20]
MEANS = [1e-6, 0.4, 1.5, 9, 40, 70, 300, 4000, 1e5]


@default_jit
def derivatives(model, y, eta):
    return row_derivatives(model.log_density, model.parts, model.prepare(y), eta)


def exact_cmp(log_rate, power):
    """Counts, their probabilities and log k!, and log Z, from every term that matters."""
    mode = int(math.exp(min(log_rate / power, 20)))
    reach = int(11 * math.sqrt(mode / power) + 14 / power + 25)
    counts = np.arange(max(0, mode - reach), mode + reach).astype(object)
    steps = [mp.loggamma(counts[0] + 1), *map(mp.log, counts[1:])]
    log_factorials = np.array(list(itertools.accumulate(steps)), object)
    terms = np.array(list(map(mp.exp, counts * mp.mpf(log_rate) - log_factorials * mp.mpf(power))))
    total = mp.fsum(terms)
    assert terms[-1] < 1e-18 * total
    return counts, terms / total, log_factorials, mp.log(total)


@pytest.mark.slow
@pytest.mark.parametrize("power", POWERS)
def test_cmp_normaliser_and_its_derivatives(power):
    """At y = 0 the log-density is minus log Z. Other counts check that nothing cancels."""
    log_power = math.log(power)
    power = float(jax.numpy.exp(log_power))
    for mean in MEANS:
        log_rate = float(default_jit(sums_at_mean)(np.log([mean]), np.array(power)).log_rate[0])
        with mp.workdps(40):
            counts, pmf, logs, log_total = exact_cmp(log_rate, power)
            mean_count, mean_log = mp.fdot(pmf, counts), mp.fdot(pmf, logs)
            assert float(mean_count) == pytest.approx(mean, rel=1e-11)
            u, v = counts - mean_count, (logs - mean_log) * power
            uu, uv, vv = mp.fdot(pmf * u, u), mp.fdot(pmf * u, v), mp.fdot(pmf * v, v)
            y = np.array([0, math.ceil(mean + math.sqrt(uu)) + 1.0])
            eta = {"main": np.array([log_rate]), "dispersion": np.array(log_power)}
            value, first, second = jax.device_get(derivatives(CMP(), y, eta))
            for row, count in enumerate(y):
                own = mp.loggamma(count + 1) * power
                by_power = mean_log * power - own
                expected = [
                    count * mp.mpf(log_rate) - own - log_total,
                    count - mean_count,
                    by_power,
                    -uu,
                    uv,
                    by_power - vv,
                ]
                got = [
                    values[row]
                    for values in (
                        value,
                        first["main"],
                        first["dispersion"],
                        *(
                            second[pair]
                            for pair in itertools.combinations_with_replacement(CMP().parts, 2)
                        ),
                    )
                ]
                np.testing.assert_allclose(
                    got, np.array(expected, float), rtol=1e-10, atol=0, err_msg=f"{mean} {count}"
                )


def exact_cmp_by_mean(y, mean, power, log_rate):
    """The log-density and its derivatives, by differences. The rate is only a first guess."""
    counts, _, logs, _ = exact_cmp(log_rate, power)

    def log_density(by_mean, by_power):
        rate, own = mp.mpf(log_rate), power * mp.exp(by_power * step)
        for _ in range(3):
            terms = np.array(list(map(mp.exp, counts * rate - logs * own)))
            total, gaps = mp.fsum(terms), counts - mean * mp.exp(by_mean * step)
            value = y * rate - own * mp.loggamma(y + 1) - mp.log(total)
            rate -= mp.fdot(terms, gaps) / mp.fdot(terms, gaps * gaps)
        return value

    step = mp.mpf("1e-8")
    moves = (0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)
    at, right, left, up, down, both, neither = itertools.starmap(log_density, moves)
    bends = [a + b - 2 * at for a, b in ((right, left), (both, neither), (up, down))]
    bends[1] = (bends[1] - bends[0] - bends[2]) / 2
    slopes = (right - left) / (2 * step), (up - down) / (2 * step)
    return np.array([at, *slopes, *(bend / step**2 for bend in bends)], float)


@pytest.mark.slow
def test_cmp_rows_that_share_their_dispersion_are_interpolated_to_rounding(monkeypatch):
    """No series serves the last two: the law is nearly on two counts, or a mean is tiny."""
    cases = [(0.3, -6, 3), (1, 0, 4.5), (3, 2.9, 3.7), (20, 0, 2), (0.3, -14, 1)]
    pairs = list(itertools.combinations_with_replacement(CMP().parts, 2))
    served, interpolated = [], interpolation.interpolated

    def watched(*arguments):
        found, is_series = interpolated(*arguments)
        jax.debug.callback(served.append, is_series)
        return found, is_series

    monkeypatch.setattr(interpolation, "interpolated", watched)
    for index, (power, *ends) in enumerate(cases):
        log_mean, log_power = np.linspace(*ends, 1100), np.log(power)
        y = np.floor(1.2 * np.exp(log_mean)) + np.arange(1100) % 2
        value, first, second = derivatives(
            CMPMean(), y, {"main": log_mean, "dispersion": log_power}
        )
        found = np.array([value, *map(first.get, CMP().parts), *map(second.get, pairs)])
        jax.effects_barrier()
        assert served.pop() == (index < 3)
        for row in (0, 701, 1099):
            rate = default_jit(sums_at_mean)(log_mean[[row]], np.array(power, float)).log_rate[0]
            with mp.workdps(40):
                exact = exact_cmp_by_mean(int(y[row]), mp.exp(log_mean[row]), power, float(rate))
            np.testing.assert_allclose(found[:3, row], exact[:3], rtol=1e-12, atol=1e-13)
            np.testing.assert_allclose(found[3:, row], exact[3:], rtol=1e-9, atol=1e-10)


@pytest.mark.slow
def test_cmp_rows_of_every_regime_in_one_call_equal_each_alone():
    power, mean = np.log(list(itertools.product(POWERS, MEANS))).T
    y = np.ceil(np.exp(mean))
    together = jax.tree.leaves(derivatives(CMPMean(), y, {"main": mean, "dispersion": power}))
    for row in range(len(y)):
        alone = derivatives(CMPMean(), y[[row]], {"main": mean[[row]], "dispersion": power[[row]]})
        np.testing.assert_allclose(
            np.ravel(jax.tree.leaves(alone)), np.array(together)[:, row], rtol=1e-8, atol=1e-9
        )


@pytest.mark.slow
@pytest.mark.parametrize("mean", [0.01, 3, 500, 1e5])
def test_cmp_contains_the_poisson_and_geometric_laws(mean):
    from scipy import stats

    for log_power, law in ((0.0, stats.poisson(mean)), (-40.0, stats.geom(1 / (1 + mean), loc=-1))):
        eta, y = {"main": np.log([mean]), "dispersion": np.array(log_power)}, law.ppf([0.2, 0.9999])
        np.testing.assert_allclose(derivatives(CMPMean(), y, eta)[0], law.logpmf(y), rtol=1e-9)
        np.testing.assert_allclose(
            default_jit(CMPMean.cdf)(CMPMean(), y, eta), law.cdf(y), rtol=1e-9
        )
        many = eta | {"main": np.full(20_000, np.log(mean))}
        assert_follows(default_jit(CMPMean.sample)(CMPMean(), jax.random.key(1), many), law.cdf)


def exact_tweedie(y, main, dispersion, power):
    p = mp.mpf("1.001") + mp.mpf("0.998") / (1 + mp.exp(-power))
    shape, rate = (2 - p) / (p - 1), mp.exp((2 - p) * main - dispersion) / (2 - p)
    scaled, peak = (
        y * rate * shape / mp.exp(main),
        float(y ** (2 - p) / mp.exp(dispersion) / (2 - p)),
    )
    claims = range(max(1, int(peak - 12 * peak**0.5)), int(peak + 12 * peak**0.5) + 30)
    terms = (
        j * mp.log(rate * scaled**shape) - mp.loggamma(j + 1) - mp.loggamma(j * shape)
        for j in claims
    )
    return mp.log(mp.fsum(map(mp.exp, terms)) / y) - rate - scaled


@pytest.mark.slow
@pytest.mark.parametrize(
    "point",
    [
        (1e-8, 1, 2, 0),
        (3, 1, 0, -5),
        (3, -4, 0.5, 0.3),
        (50, 4, -2, -1),
        (2, 1, 1, 5),
        (900, 6.8, -4, 0),
    ],
)
def test_tweedie_density_and_its_derivatives(point):
    y, *eta = map(float, point)
    parts = Tweedie().parts
    value, first, second = derivatives(Tweedie(), np.array([y]), dict(zip(parts, eta, strict=True)))
    with mp.workdps(20):
        for names, got in (
            {(): value} | {(part,): v for part, v in first.items()} | second
        ).items():
            exact = mp.diff(
                lambda *e: exact_tweedie(mp.mpf(y), *e), eta, list(map(names.count, parts))
            )
            assert float(got[0]) == pytest.approx(float(exact), rel=1e-9, abs=1e-9), names
