"""How often each test at 5% rejects a true null in a ZIP with few, unequal, correlated clusters."""

import warnings

import numpy as np
from harness import table

import zijax as zj

REPLICATES = 1000


def p_values(rng, clusters):
    g = np.repeat(np.arange(clusters), np.linspace(10, 70, clusters).astype(int))
    x = rng.normal(size=clusters)[g] + 0.5 * rng.normal(size=len(g))
    means = np.exp(1.2 + rng.normal(0, 0.3, clusters)[g])
    data = {"y": rng.poisson(means) * (rng.uniform(size=len(g)) > 0.3), "x": x, "g": g}
    kinds = "cluster", "cluster_t", "jackknife"
    fits = [zj.fit("y ~ x | 1", data, cluster="g", cov=cov) for cov in kinds]
    tests = [zj.wald_test(fit, "x = 0") for fit in fits]
    tests.append(zj.wild_test(fits[0], "x = 0", replicates=999, seed=int(rng.integers(2**31))))
    return [test.p_value for test in tests]


if __name__ == "__main__":
    warnings.simplefilter("ignore", zj.FitWarning)
    rng, lines = np.random.default_rng(1), []
    for clusters in (8, 16):
        rates = np.mean(
            [np.less_equal(p_values(rng, clusters), 0.05) for _ in range(REPLICATES)], 0
        )
        lines.append([str(clusters), *(f"{rate:.1%}" for rate in rates)])
    table(["Clusters", '`"cluster"`', '`"cluster_t"`', '`"jackknife"`', "`wild_test`"], lines)
