"""Reproduce Tables 12 and 14 of Arora (2018) from the frequencies of Tables 13 and 15.

Each data set is inflated at zero and at one other count k. The thesis stops its negative
binomial just short of the Poisson limit, which zijax reaches and reports as a boundary.
"""

import warnings

import numpy as np
import pandas as pd

import zijax as zj

# The frequencies of 0, 1, 2, ..., by (table, k, n).
FREQUENCIES = {
    (12, 1, 2000): [1010, 480, 198, 177, 98, 31, 4, 2],
    (12, 1, 1000): [490, 258, 112, 83, 46, 8, 3],
    (12, 1, 500): [244, 115, 47, 46, 36, 10, 2],
    (14, 2, 2000): [892, 281, 540, 188, 75, 19, 5],
    (14, 2, 1000): [438, 169, 272, 82, 32, 6, 1],
    (14, 2, 500): [226, 68, 128, 46, 26, 6],
}
# The family, and how many of the values (0, k) are inflated.
MODELS = {
    "ZkICMP": ("cmp", 2),
    "ZICMP": ("cmp", 1),
    "CMP": ("cmp", 0),
    "ZkINB": ("negbin", 2),
    "ZkIP": ("poisson", 2),
    "ZIP": ("poisson", 1),
    "Poisson": ("poisson", 0),
}
# As printed, in the order of MODELS: the log-likelihood, λ and its standard error.
PUBLISHED = {
    (12, 1, 2000): (
        [-2726.83, -2754.49, -2765.30, -2735.25, -2735.27, -2768.28, -2957.60],
        [9.2069, 0.8597, 0.5302, 2.0903, 2.0903, 1.6099, 0.9960],
        [3.5742, 0.1001, 0.0193, 0.0829, 0.0829, 0.0467, 0.0223],
    ),
    (12, 1, 1000): (
        [-1350.23, -1360.17, -1363.16, -1353.50, -1353.52, -1365.12, -1430.21],
        [7.9076, 0.8371, 0.5665, 1.8714, 1.8715, 1.4685, 0.9730],
        [4.7587, 0.1469, 0.0303, 0.1143, 0.1143, 0.0629, 0.0312],
    ),
    (12, 1, 500): (
        [-711.16, -723.06, -728.21, -715.80, -715.82, -726.37, -787.73],
        [17.5561, 1.0181, 0.5532, 2.3219, 2.3220, 1.8048, 1.1060],
        [12.7659, 0.2217, 0.0387, 0.1621, 0.1621, 0.0956, 0.0470],
    ),
    (14, 2, 2000): (
        [-2788.86, -2811.44, -2957.01, -2794.85, -2794.87, -2860.37, -3044.38],
        [3.3416, 7.6842, 0.7449, 1.8049, 1.8049, 1.7538, 1.1750],
        [0.6286, 1.2603, 0.0285, 0.0531, 0.0531, 0.0455, 0.0242],
    ),
    (14, 2, 1000): (
        [-1369.53, -1378.40, -1437.91, -1371.60, -1371.62, -1402.54, -1465.19],
        [2.8471, 7.4459, 0.7781, 1.5904, 1.5905, 1.5912, 1.1230],
        [0.8582, 1.8122, 0.0434, 0.0706, 0.0706, 0.0617, 0.0335],
    ),
    (14, 2, 500): (
        [-705.10, -709.33, -746.68, -707.10, -707.12, -720.10, -773.82],
        [3.7276, 7.0113, 0.7215, 1.8874, 1.8873, 1.8242, 1.1920],
        [1.3399, 2.2265, 0.0542, 0.1071, 0.1071, 0.0927, 0.0488],
    ),
}


def estimates(frequencies, k, family, inflated):
    table = {"y": range(len(frequencies)), "count": frequencies}
    inflate = dict.fromkeys([0, k][:inflated], "~ 1") or None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zj.FitWarning)  # the status column tells
        fit = zj.fit("y ~ 1", table, family=family, inflate=inflate, weights="count")
    row = {}
    for name, part in {
        "lambda": "main",
        **({"nu": "dispersion"} if family == "cmp" else {}),
    }.items():
        row[name] = np.exp(fit.coef[part, "Intercept"])
        row[f"{name}_se"] = row[name] * fit.se[part, "Intercept"]
    for number, part in enumerate(["zero", f"at_{k}"][:inflated], 1):
        row[f"pi_{number}"] = fit.predict(kind="inflation", part=part)[0]
    return row | {"aic": fit.aic, "status": fit.status, "loglik": fit.loglik}


def reproduce():
    rows = {}
    for (table, k, n), frequencies in FREQUENCIES.items():
        for (name, model), loglik, rate, se in zip(
            MODELS.items(), *PUBLISHED[table, k, n], strict=True
        ):
            published = {"published_loglik": loglik, "published_lambda": rate, "published_se": se}
            rows[table, n, name] = estimates(frequencies, k, *model) | published
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["table", "n", "model"])


if __name__ == "__main__":
    print(reproduce().round(4).to_string(na_rep=""))
