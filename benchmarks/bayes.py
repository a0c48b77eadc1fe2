"""Effective draws a second for a ZIP: zijax.bayes against a plain NumPyro model."""

import argparse

import harness
import numpy as np
from scipy.special import expit

ROWS, WARMUP, DRAWS, CHAINS, SPREAD = 50_000, 500, 1000, 2, 10**0.5
DESIGNS = {"age": "one is an age in years", "standardized": "standardized"}
LEAST_RATIO = 5


def simulate(design):
    """The same law in two codings: standardized, and with one covariate as it is recorded."""
    rng = np.random.default_rng(1)
    x, z = rng.normal(size=(2, ROWS))
    w = 1.0 * (rng.uniform(size=ROWS) < 0.4)
    y = rng.poisson(np.exp(0.5 + 0.3 * x - 0.2 * w))
    y *= rng.uniform(size=ROWS) > expit(0.5 * z - 0.5)
    x = 45 + 12 * x if design == "age" else x
    return {"y": y, "x": x, "z": z, "w": w}


def with_zijax(data, max_depth):
    from numpyro.distributions import Normal

    from zijax import bayes

    priors = dict.fromkeys(["main", "zero"], Normal(0, SPREAD))
    options = {"draws": DRAWS, "chains": CHAINS, "seed": 1, "progress": False}
    return bayes.fit("y ~ x + w | z", data, priors=priors, max_depth=max_depth, **options)


def floor_of(fit):
    """For each step of the kept draws, four exponentials a row: a ZIP needs three and a log."""
    import jax

    def repeated(values):
        return jax.lax.fori_loop(0, 1000, lambda _, x: jax.numpy.exp(-x), values)

    with jax.enable_x64(True):
        job, values = jax.jit(repeated), np.linspace(0, 1, 2048)
        each = harness.timed(lambda: job(values).block_until_ready(), 9)[1]["warm"] / 2048e3
    return 4 * each * ROWS * fit._record.statistics["n_steps"].sum() / CHAINS


def with_numpyro(data):
    """NumPyro's own ZIP and default sampler, in float64, with a core for each chain."""
    import jax
    import numpyro
    from numpyro import distributions
    from numpyro.infer import MCMC, NUTS, init_to_feasible

    def model(x, z, y):
        main = numpyro.sample("main", distributions.Normal(0, SPREAD).expand([3]))
        zero = numpyro.sample("zero", distributions.Normal(0, SPREAD).expand([2]))
        law = distributions.ZeroInflatedPoisson(jax.nn.sigmoid(z @ zero), jax.numpy.exp(x @ main))
        numpyro.sample("y", law, obs=y)

    one = np.ones(ROWS)
    # The default start, within ±2, would put the log of the mean near 100 for an age.
    kernel = NUTS(model, init_strategy=init_to_feasible)
    sampler = MCMC(
        kernel, num_warmup=WARMUP, num_samples=DRAWS, num_chains=CHAINS, progress_bar=False
    )
    sampler.run(
        jax.random.key(1), np.c_[one, data["x"], data["w"]], np.c_[one, data["z"]], data["y"]
    )
    return np.concatenate(list(sampler.get_samples(group_by_chain=True).values()), axis=-1)


def timed(name, design, max_depth):
    import numpyro

    if name == "NumPyro":
        numpyro.set_host_device_count(CHAINS)
        numpyro.enable_x64()
    data, more = simulate(design), {}
    if name == "NumPyro":
        draws, times = harness.timed(lambda: with_numpyro(data), 0)
    else:
        fit, times = harness.timed(lambda: with_zijax(data, max_depth), 1)
        draws, more = fit.draws.to_numpy().reshape(CHAINS, DRAWS, -1), {"floor": floor_of(fit)}
    mean, effective = draws.mean((0, 1)), numpyro.diagnostics.effective_sample_size
    sizes = {"ess": effective(draws).min(), "squares": effective((draws - mean) ** 2).min()}
    harness.report(**times, **sizes, **more, mean=mean, sd=draws.std((0, 1)))


def measured(name, design, *options):
    return harness.python("bayes.py", "--job", name, "--design", design, *options)


def ratio_of(ours, theirs, key):
    return ours[key] / ours["cold"] * theirs["cold"] / theirs[key]


def compared(design, has_peer):
    """With zijax's defaults, and with a `max_depth`, under which every tree runs to its U-turn."""
    theirs = measured("NumPyro", design) if has_peer else None
    for trees, options in {"default": (), "max_depth=10": ("--max-depth", 10)}.items():
        ours, beside = measured("zijax", design, *options), ["", "", ""]
        if theirs is not None:
            gap = np.max(np.abs(np.subtract(ours["mean"], theirs["mean"])) / ours["sd"])
            harness.require(gap < 0.2, f"The means are {gap:.2f} standard deviations apart.")
            change = np.max(np.abs(np.log(np.divide(ours["sd"], theirs["sd"]))))
            harness.require(change < 0.1, f"The standard deviations differ by {change:.0%}.")
            ratio = ratio_of(ours, theirs, "ess")
            shortfall = f"{design}, {trees}: only {ratio:.1f} times the effective draws a second."
            (harness.aim if options else harness.require)(ratio >= LEAST_RATIO, shortfall)
            beside = [cell(theirs), f"{ratio:.1f}", f"{ratio_of(ours, theirs, 'squares'):.1f}"]
        times = [harness.seconds(ours[key]) for key in ("warm", "floor")]
        yield DESIGNS[design], trees, cell(ours), *beside, *times


def cell(run):
    return f"{run['ess']:.0f} in {harness.seconds(run['cold'])}"


def main(designs, has_peer):
    print(harness.machine("numpyro"), end="\n\n")
    headings = ["Covariates", "Options", "zijax", "NumPyro", "Ratio", "Ratio for the squares"]
    lines = (line for design in designs for line in compared(design, has_peer))
    harness.table([*headings, "zijax's second fit", "Floor"], lines)
    harness.finish(*[] if has_peer else ["Without the peer, no target was checked."])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--design", choices=DESIGNS, help="only this one")
    parser.add_argument("--no-peer", action="store_true", help="NumPyro takes minutes on the age")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    parser.add_argument("--max-depth", type=int, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.job:
        timed(given.job, given.design, given.max_depth)
    else:
        main([given.design] if given.design else DESIGNS, not given.no_peer)
