"""A fit and a study on every process of a job: python cluster.py DATA_FOLDER RESULTS_FOLDER.

cluster.sbatch starts it under Slurm. The Parquet files need the columns y, x and z.
"""

import sys
from pathlib import Path

import jax

import zijax as zj

jax.distributed.initialize(heartbeat_timeout_seconds=30)
data, results = map(Path, sys.argv[1:])
results.mkdir(exist_ok=True)

fit = zj.fit("y ~ x | z", data, cov="robust", mesh="all")
truth = zj.Scenario(
    "y ~ x | z",
    coef=fit.coef,
    covariates=lambda key, n: dict(zip("xz", jax.random.normal(key, (2, n)), strict=True)),
)
study = zj.study(truth, 250, 100_000, seed=1, checkpoint=results / "study", mesh="all")

if jax.process_index() == 0:
    fit.save(results / "fit.zijax")
    print(fit.summary(), study.summary(), sep="\n\n")
