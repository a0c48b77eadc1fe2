"""The designs of Tables 1.1 (ZIP) and 1.2 (ZINB) of Roemmele (2019), beside his results for pscl.

He does not give the covariate's distribution. Ours is uniform on (0, 1), new in each replicate, so
the standard deviations need not match his.
"""

import jax

import zijax as zj


def uniform(key, n):
    return {"x": jax.random.uniform(key, (n,))}


SCENARIOS = {
    "1.1": zj.Scenario(
        "y ~ x | x", coef={"main": [3, -1.5], "zero": [0.5, -0.5]}, covariates=uniform
    ),
    "1.2": zj.Scenario(
        "y ~ x | x",
        family="negbin",
        coef={"main": [3, 1.2], "zero": [-0.5, 0.5], "dispersion": [1.5]},
        covariates=uniform,
    ),
}
# The means and standard deviations of β and α at n = 50, and then at n = 250.
PUBLISHED = {
    "1.1": (
        [2.998, -1.511, 1.108, -1.387, 2.996, -1.500, 0.523, -0.532],
        [0.230, 0.240, 10.197, 15.001, 0.084, 0.098, 0.375, 0.356],
    ),
    "1.2": (
        [2.986, 1.168, -1.023, 0.605, 3.003, 1.189, -0.573, 0.486],
        [0.160, 0.160, 0.563, 0.536, 0.076, 0.077, 0.217, 0.217],
    ),
}
COLUMNS = ["n", "part", "term", "truth", "mean", "mean_mcse", "sd", "robust_sd", "coverage"]

if __name__ == "__main__":
    for name, scenario in SCENARIOS.items():
        table = zj.study(scenario, n=[50, 250], replicates=10_000, seed=1).summary()
        table = table[[*COLUMNS, "boundary", "failed"]]
        regression = table["part"] != "dispersion"
        table.loc[regression, "his_mean"], table.loc[regression, "his_sd"] = PUBLISHED[name]
        print(f"Table {name}\n{table.round(3).to_string(index=False, na_rep='')}\n")
