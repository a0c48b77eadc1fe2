"""Effective draws a second for a ZIP: zijax.bayes against a plain NumPyro model."""

import sys

import harness
import numpy as np
from scipy.special import expit

ROWS, WARMUP, DRAWS, CHAINS, SPREAD = 50_000, 500, 1000, 2, 10**0.5
# The target is 3. Standardized covariates leave preconditioning little to do, and miss it.
LEAST_RATIOS = {"one is an age in years": 3, "standardized": 1.5}


def simulate(design):
    """The same law in two codings: standardized, and with one covariate as it is recorded."""
    rng = np.random.default_rng(1)
    x, z = rng.normal(size=(2, ROWS))
    w = 1.0 * (rng.uniform(size=ROWS) < 0.4)
    y = rng.poisson(np.exp(0.5 + 0.3 * x - 0.2 * w))
    y *= rng.uniform(size=ROWS) > expit(0.5 * z - 0.5)
    x = 45 + 12 * x if design == "one is an age in years" else x
    return {"y": y, "x": x, "z": z, "w": w}


def with_zijax(data):
    from numpyro.distributions import Normal

    from zijax import bayes

    priors = dict.fromkeys(["main", "zero"], Normal(0, SPREAD))
    options = {"draws": DRAWS, "chains": CHAINS, "seed": 1, "progress": False}
    fit = bayes.fit("y ~ x + w | z", data, priors=priors, **options)
    return fit.draws.to_numpy().reshape(CHAINS, DRAWS, -1)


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


def timed(name, design):
    import numpyro

    if name == "NumPyro":
        numpyro.set_host_device_count(CHAINS)
        numpyro.enable_x64()
    data, job = simulate(design), with_zijax if name == "zijax" else with_numpyro
    draws, times = harness.timed(lambda: job(data), name == "zijax")
    effective = numpyro.diagnostics.effective_sample_size(draws).min()
    harness.report(**times, ess=float(effective), mean=draws.mean((0, 1)), sd=draws.std((0, 1)))


def compared(design):
    ours, theirs = (harness.python("bayes.py", name, design) for name in ("zijax", "NumPyro"))
    gap = np.max(np.abs(np.subtract(ours["mean"], theirs["mean"])) / ours["sd"])
    harness.require(gap < 0.2, f"The posterior means are {gap:.2f} standard deviations apart.")
    ratio = ours["ess"] / ours["cold"] * theirs["cold"] / theirs["ess"]
    shortfall = f"{design}: only {ratio:.1f} times the effective draws a second."
    harness.require(ratio > LEAST_RATIOS[design], shortfall)
    harness.aim(ratio > 3, shortfall)
    cells = [f"{run['ess']:.0f} in {harness.seconds(run['cold'])}" for run in (ours, theirs)]
    return design, *cells, f"{ratio:.1f}", harness.seconds(ours["warm"])


def main():
    print(harness.machine("numpyro"), end="\n\n")
    lines = map(compared, LEAST_RATIOS)
    harness.table(["Covariates", "zijax", "NumPyro", "Ratio", "zijax's second fit"], lines)
    harness.finish()


if __name__ == "__main__":
    timed(*sys.argv[1:]) if sys.argv[1:] else main()
