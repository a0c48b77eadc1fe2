"""Effective draws a second for a ZIP: zijax.bayes against a plain NumPyro model."""

import sys

import harness
import numpy as np
from scipy.special import expit

ROWS, WARMUP, DRAWS, CHAINS, SPREAD = 50_000, 500, 1000, 2, 10**0.5


def simulate():
    rng = np.random.default_rng(1)
    x, z = rng.normal(size=(2, ROWS))
    w = 1.0 * (rng.uniform(size=ROWS) < 0.4)
    y = rng.poisson(np.exp(0.5 + 0.3 * x - 0.2 * w)) * (
        rng.uniform(size=ROWS) > expit(0.5 * z - 0.5)
    )
    return {"y": y, "x": x, "z": z, "w": w}


def with_zijax(data):
    from numpyro.distributions import Normal

    from zijax import bayes

    priors = dict.fromkeys(["main", "zero"], Normal(0, SPREAD))
    options = {"draws": DRAWS, "warmup": WARMUP, "chains": CHAINS, "seed": 1, "progress": False}
    fit = bayes.fit("y ~ x + w | z", data, priors=priors, **options)
    return fit.draws.to_numpy().reshape(CHAINS, DRAWS, -1)


def with_numpyro(data):
    """NumPyro's own ZIP and default sampler, in float64, with a core for each chain."""
    import jax
    import numpyro
    from numpyro import distributions
    from numpyro.infer import MCMC, NUTS

    def model(x, z, y):
        main = numpyro.sample("main", distributions.Normal(0, SPREAD).expand([3]))
        zero = numpyro.sample("zero", distributions.Normal(0, SPREAD).expand([2]))
        law = distributions.ZeroInflatedPoisson(jax.nn.sigmoid(z @ zero), jax.numpy.exp(x @ main))
        numpyro.sample("y", law, obs=y)

    one = np.ones(ROWS)
    sampler = MCMC(
        NUTS(model), num_warmup=WARMUP, num_samples=DRAWS, num_chains=CHAINS, progress_bar=False
    )
    sampler.run(
        jax.random.key(1), np.c_[one, data["x"], data["w"]], np.c_[one, data["z"]], data["y"]
    )
    return np.concatenate(list(sampler.get_samples(group_by_chain=True).values()), axis=-1)


def timed(name):
    import numpyro

    if name == "NumPyro":
        numpyro.set_host_device_count(CHAINS)
        numpyro.enable_x64()
    data, job = simulate(), with_zijax if name == "zijax" else with_numpyro
    draws, times = harness.timed(lambda: job(data), name == "zijax")
    effective = numpyro.diagnostics.effective_sample_size(draws).min()
    harness.report(**times, ess=float(effective), mean=draws.mean((0, 1)), sd=draws.std((0, 1)))


def main():
    print(harness.machine("numpyro"), end="\n\n")
    runs = {name: harness.python("bayes.py", name) for name in ("zijax", "NumPyro")}
    rates = {name: run["ess"] / run["cold"] for name, run in runs.items()}
    lines = [
        (k, harness.seconds(v["cold"]), f"{v['ess']:.0f}", f"{rates[k]:.1f}")
        for k, v in runs.items()
    ]
    harness.table(["Sampler", "Time, with compiling", "Least ESS", "ESS a second"], lines)
    ours, theirs = runs.values()
    ratio = rates["zijax"] / rates["NumPyro"]
    print(f"Ratio: {ratio:.1f}. A second fit takes zijax {harness.seconds(ours['warm'])}.")
    gap = np.max(np.abs(np.subtract(ours["mean"], theirs["mean"])) / ours["sd"])
    harness.require(gap < 0.15, f"The posterior means are {gap:.2f} standard deviations apart.")
    harness.require(ratio > 3, f"Only {ratio:.1f} times the effective draws a second.")
    harness.finish()


if __name__ == "__main__":
    timed(sys.argv[1]) if sys.argv[1:] else main()
