"""The numbers of a broad set of fits, and of all that follows them.

`references/pinned.json` holds those of a release, and `test_pinned.py` holds the code to them.
`PYTHONPATH=benchmarks python tests/pinned.py FILE [MODEL ...]` writes such a file. Replace the
stored one only to correct a wrong number.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from every_model import MODELS, Model, draw_data

import zijax as zj

MORE_MODELS = {
    "negbin hurdle": Model("spread ~ x + C(time // 5)", {"family": "negbin", "hurdle": "~ z"}),
    "dispersion": Model("spread ~ x | z", {"family": "negbin", "dispersion": "~ z"}),
    "probit": Model("count ~ x + offset(z / 9)", {"inflate": "~ z", "zero_link": "probit"}),
    "no overdispersion": Model("plain ~ x", {"family": "negbin", "inflate": "~ 1"}),
    "separated": Model("count ~ x | I((count == 0) & (z > 0.5))", {}),
    "em": Model("spread ~ x | z", {"family": "negbin", "method": "em"}),
    "weighted": Model("count ~ x | z", {"weights": "time", "cov": "robust"}),
    "smooths": Model("spread ~ s(x) + z | s(z)", {"family": "negbin"}),
    "smooth by gcv": Model("amount ~ s(x)", {"family": "gaussian", "smoothing": "gcv"}),
    "tied smooth": Model("count ~ x + s(z)", {"inflate": zj.Tied()}),
    "local by cv": Model("count ~ x", {"inflate": zj.Local("z")}),
    "lasso": Model("count ~ x + z + time", {"inflate": "~ x + z", "penalty": "lasso"}),
    "random slopes": Model("grouped ~ x + (1 + z | group)", {"inflate": "~ z"}),
    "crossed": Model("grouped ~ x + (1 | group) + (1 | time)", {"inflate": "~ z"}),
}
ALL_MODELS = MODELS | MORE_MODELS


def quantities(model, data):
    """Functions that each give some numbers of one fit."""
    fit, few = zj.fit(model.formula, data, **model.options), data[3::120]
    slope, shifts = fit.coef.index[1], np.array([-0.05, 0.1])
    # The release's direction was arbitrary under a sandwich.
    influences = ["cooks_distance", "curvature", *["direction"] * ("cov" not in model.options)]
    options = {k: v for k, v in model.options.items() if k != "cov"}
    equally = {"weights": 1} if "weights" in options else {}  # as the release counted given rows
    return {
        "status": lambda: fit.status,
        "coef": lambda: fit.coef,
        "se": lambda: fit.se,
        "criteria": lambda: [fit.loglik, fit.df],
        "clustered": lambda: zj.fit(model.formula, data, **options, cluster=data.group // 2).se,
        "mean": lambda: fit.predict(few),
        "prob_zero": lambda: fit.predict(few, kind="prob_zero"),
        "interval": lambda: fit.predict_interval(few),
        "response interval": lambda: fit.predict_interval(few, kind="response"),
        "pearson": lambda: fit.residuals("pearson")[3::120],
        "quantile residuals": lambda: fit.residuals("quantile", seed=1)[3::120],
        "frequencies": lambda: fit.frequencies().table["expected"][:8],
        "effects": lambda: fit.effects("x", data=data[:60], **equally)[["estimate", "std_error"]],
        "profile": lambda: fit.profile(*slope, fit.coef[slope] + shifts)["deviance"],
        "influence": lambda: fit.influence()[3::120][influences],
        "score test": lambda: zj.score_test(fit, "inflation", at=2).statistic,
        "simulated": lambda: fit.simulate(2, seed=1)[:, 3::120],
    }


def value_of(quantity):
    try:
        value = quantity()
    except zj.ModelError:
        return "refused"
    if isinstance(value, pd.DataFrame):
        value = value.select_dtypes("number")
    return value if isinstance(value, str) else [float(f"{x:.12g}") for x in np.ravel(value)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", zj.FitWarning)
    frame, found = draw_data(), {}
    for name in sys.argv[2:] or ALL_MODELS:
        found[name] = {k: value_of(q) for k, q in quantities(ALL_MODELS[name], frame).items()}
        lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in found.items()]
        Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
