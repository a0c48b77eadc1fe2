"""A fit and a study on every process of a job: python cluster.py DATA RESULTS [REPLICATES].

cluster.sbatch starts it under Slurm. DATA is a folder of Parquet files with the columns y, x and z.
If the job is ended early, the same command goes on from what the folder RESULTS holds.
"""

import sys
from pathlib import Path

import jax

import zijax as zj

# Otherwise JAX would swallow a SIGTERM that comes before or after the study.
jax.config.update("jax_enable_preemption_service", False)
jax.distributed.initialize(heartbeat_timeout_seconds=30)
data, results = map(Path, sys.argv[1:3])
replicates = int(sys.argv[3]) if sys.argv[3:] else 100_000
results.mkdir(exist_ok=True)

# On other devices a new fit would differ by rounding, and so be the truth of another study.
if (saved := results / "fit.zijax").exists():
    fit = zj.load(saved)
else:
    fit = zj.fit("y ~ x | z", data, cov="robust", mesh="all")
    if jax.process_index() == 0:
        fit.save(saved)

truth = zj.Scenario(
    "y ~ x | z",
    coef=fit.coef,
    covariates=lambda key, n: dict(zip("xz", jax.random.normal(key, (2, n)), strict=True)),
)
study = zj.study(truth, 250, replicates, seed=1, checkpoint=results / "study", mesh="all")

if jax.process_index() == 0:
    print(fit.summary(), study.summary(), sep="\n\n")
