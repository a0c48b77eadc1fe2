"""A short tour that reaches every dependency. .ci/lowest runs it with their lowest versions.

Each installed version must be the declared bound itself, so that no bound goes untested.
"""

import importlib.metadata
import os
import pickle
import sys
import tempfile
import tomllib
import warnings
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pandas as pd
from packaging.requirements import Requirement
from packaging.version import Version
from paths import ROOT

import zijax as zj
from zijax import bayes
from zijax import sklearn as wrapped

OUTSIDE = ("cuda", "dev")


def bounds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = (own for name, own in project["optional-dependencies"].items() if name not in OUTSIDE)
    for own in map(Requirement, sum(extras, project["dependencies"])):
        if own.marker is None or own.marker.evaluate():
            (lowest,) = (one.version for one in own.specifier if one.operator == ">=")
            yield own.name, Version(lowest)


def tour(folder):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200), "g": rng.choice(["a", "b"], 200)})
    data["y"] = rng.poisson(np.exp(1 + 0.3 * data["x"]))

    # With a coefficient for each level, the fitted means are the levels' averages.
    fit = zj.fit("y ~ g", data)
    np.testing.assert_allclose(fit.predict(), data.groupby("g")["y"].transform("mean"))
    assert "g[T.b]" in fit.summary() and len(fit.means("g").table) == 2
    fit.save(folder / "fit")
    assert zj.load(folder / "fit").loglik == pickle.loads(pickle.dumps(fit)).loglik == fit.loglik
    zj.fit("y ~ bs(x, df=4) + poly(x, 2):g", data).predict_interval()
    zj.plot.rootogram(fit).figure.savefig(folder / "picture.png")

    data.to_parquet(folder / "data.parquet")
    np.testing.assert_allclose(zj.fit("y ~ g", folder / "data.parquet").coef, fit.coef)
    data.to_csv(folder / "data.csv.gz", sep=";", decimal=",", index=False)
    np.testing.assert_allclose(zj.fit("y ~ g", folder / "data.csv.gz").coef, fit.coef)

    regressor = wrapped.ZeroInflatedRegressor().fit(data[["x"]], data["y"])
    assert np.isfinite(regressor.score(data[["x"]], data["y"]))

    network = zj.fit_network("y ~ 1", data, {"main": "~ x"}, epochs=1, seed=1)
    assert np.isfinite(network.predict(data)).all()

    posterior = bayes.fit("y ~ g", data, draws=50, warmup=25, chains=1, seed=1)
    assert np.all(np.abs(posterior.coef - fit.coef) < fit.se)
    assert posterior.to_arviz().posterior["main"].shape == (1, 50, 2) and len(posterior.loo())

    average = zj.PythonEstimator(lambda frame: {"mean": frame["y"].mean()})
    truth, estimands = zj.Scenario.from_fit(fit), {"mean": zj.Estimand(truth=data["y"].mean())}
    study = zj.study(
        truth, 200, 3, seed=1, analyses=average, estimands=estimands, executor=1, progress=True
    )
    assert np.all(np.abs(study.replicates("estimands")["estimate"] - data["y"].mean()) < 0.5)


if __name__ == "__main__":
    matplotlib.use("agg")
    warnings.simplefilter("ignore", zj.FitWarning)
    warnings.filterwarnings("ignore", "Estimated shape parameter")
    jax.config.update("jax_disable_most_optimizations", True)
    with tempfile.TemporaryDirectory() as folder:
        os.environ.pop("ZIJAX_CACHE", None)
        os.environ["XDG_CACHE_HOME"] = folder
        tour(Path(folder))
    for name, lowest in bounds():
        if (installed := Version(importlib.metadata.version(name))) != lowest:
            sys.exit(f"pyproject.toml allows {name} {lowest}, but this ran with {installed}.")
        if name not in sys.modules and {"scikit-learn": "sklearn"}.get(name) not in sys.modules:
            sys.exit(f"The tour does not reach {name}.")
    print("The lowest versions work.")
