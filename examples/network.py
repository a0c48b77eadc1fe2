"""A small network against a linear model, on counts inflated at 0 and 4 in a nonlinear way."""

import numpy as np
import pandas as pd
from scipy.special import softmax

import zijax as zj

PARTS = ("main", "zero", "at_4")


def simulate(rows, seed=1):
    rng = np.random.default_rng(seed)
    a, b = rng.uniform(-2, 2, (2, rows))
    shares = softmax([0 * a, a * b - 1, 1 - a**2 - b**2], axis=0)
    source = np.sum(rng.uniform(size=rows) > shares.cumsum(axis=0), axis=0)
    y = np.choose(source, [rng.poisson(np.exp(1 + np.sin(2 * a))), 0, 4])
    return pd.DataFrame({"y": y, "a": a, "b": b})


def network_of(data):
    networks = dict.fromkeys(PARTS, "~ a + b")
    return zj.fit_network("y ~ 1", data, networks, inflate={0: "~ 1", 4: "~ 1"}, seed=1)


if __name__ == "__main__":
    train, test = simulate(5000), simulate(20_000, seed=2)
    linear = zj.fit("y ~ a + b", train, inflate={0: "~ a + b", 4: "~ a + b"})
    print(
        "Held-out log score, linear: ", np.log(linear.predict(test, "pmf", at="y")).mean().round(3)
    )
    print("Held-out log score, network:", round(network_of(train).log_score(test), 3))
