"""How long the later steps of an analysis take, once their kernels exist. The aim is a second."""

import tempfile
import warnings
from pathlib import Path

import harness
import numpy as np
from first_calls import draw_data
from harness import aim, seconds, table, timed

import zijax as zj

FORMULA = "wide ~ x + f * h | z"


def calls(folder):
    rng, data = np.random.default_rng(2), draw_data(3000)
    data = data.assign(f=rng.choice(list("abcd"), 3000), h=rng.choice(["u", "v"], 3000))
    data = data.assign(weight=rng.uniform(1, 5, 3000), s=data.g // 5, c=data.g // 4)
    data["amount"] = rng.gamma(2 * data.y, 0.5)
    factors = rng.multinomial(149, np.full(150, 1 / 150), 80).T[data.g]
    replicates = zj.Survey(replicates=data.weight.to_numpy()[:, None] * factors, kind="bootstrap")

    def zinb(**options):
        return zj.fit(FORMULA, data, family="negbin", **options)

    fit, clustered = zinb(), zinb(cluster="c")
    tweedie = zj.fit("amount ~ x + f", data, family="tweedie", prior_weights="weight")
    return {
        "means, with Tukey's pairs": lambda: fit.means("f", by="h").pairs().table,
        "means, with Dunnett's contrasts": lambda: fit.means("f", by="h").against("a").table,
        "effects by group, split in two": lambda: fit.effects("x", by="f", split=True),
        "Type III tests": lambda: fit.term_tests(type=3),
        "a drop-one table": fit.drop_one,
        "a survey fit": lambda: zinb(sampling_weights="weight", strata="s", cluster="g"),
        "the same with 80 replicate weights": lambda: zinb(
            sampling_weights="weight", survey=replicates
        ),
        "a fit with HC3 errors": lambda: zinb(cov="hc3"),
        "a fit with a jackknife of 38 clusters": lambda: zinb(cluster="c", cov="jackknife"),
        "a wild test": lambda: zj.wild_test(clustered, "x = 0.3", seed=1),
        "Firth's fit of a ZIP": lambda: zj.fit(FORMULA.replace("wide", "y"), data, firth=True),
        "Firth's fit": lambda: zinb(firth=True),
        "the effects of 20 imputations, pooled": lambda: zj.pool([fit] * 20).effects("x"),
        "a table of three fits": lambda: zj.table([fit, clustered, tweedie]).to_latex(),
        "scores": lambda: zj.scores(fit, data),
        "scores of a Tweedie fit": lambda: zj.scores(tweedie, data),
        "saving without the data": lambda: fit.save(folder / "fit", data=False),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", zj.FitWarning)
    print(harness.machine(), end="\n\n")
    with tempfile.TemporaryDirectory() as scratch:
        times = {name: timed(job, 3)[1]["warm"] for name, job in calls(Path(scratch)).items()}
    for name, time in times.items():
        aim(time <= 1, f"{name} takes {seconds(time)}, not 1 s.")
    table(["Call", "Time"], [[name, seconds(time)] for name, time in times.items()])
    harness.finish()
