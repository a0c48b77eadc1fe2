"""SIGTERM ends a job after a last save. The Slurm example goes on after it, and after SIGKILL."""

import os
import signal
import subprocess
import sys

import jax
import pandas as pd
import pytest
import worker
from paths import ROOT, TESTS

import zijax as zj

pytestmark = pytest.mark.slow

# As Slurm's does, this gives the highest status of its tasks.
SRUN = """#!/bin/bash
while [[ $1 != cluster.py ]]; do shift; done
for ((rank = 0; rank < SLURM_NTASKS; rank++)); do
    SLURM_PROCID=$rank SLURM_LOCALID=$rank "$TASK_PYTHON" -c "$TASK" "$@" &
    tasks+=($!)
done
for task in "${tasks[@]}"; do
    wait "$task"
    ((status = $?, highest = status > highest ? status : highest))
done
exit "$highest"
"""
TASK = """
import runpy, sys, jax, worker
start = jax.distributed.initialize
jax.distributed.initialize = lambda **given: start(**given | dict(heartbeat_timeout_seconds=10))
worker.signal_after({count}, {number}, [1])
sys.argv.pop(0)
runpy.run_path(sys.argv[0])
"""
REPLICATES = 300


def submit(folder, tasks, count=REPLICATES, number=0):
    """Run the batch script with local processes. The second signals itself after `count`."""
    address = f"127.0.0.1:{worker.free_port()}"
    job = {"JOB_ID": 7, "STEP_NODELIST": "localhost", "NTASKS": tasks, "CPUS_PER_TASK": 1}
    environment = os.environ | {f"SLURM_{key}": str(value) for key, value in job.items()}
    environment |= {
        "JAX_COORDINATOR_ADDRESS": address,
        "JAX_COORDINATOR_BIND_ADDRESS": address,
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "PATH": f"{folder}:{os.environ['PATH']}",
        "PYTHONPATH": f"{ROOT}:{TESTS}",
        "TASK": TASK.format(count=count, number=int(number)),
        "TASK_PYTHON": sys.executable,
    }
    command = ["bash", "cluster.sbatch", folder / "data", folder / "results", str(REPLICATES)]
    with subprocess.Popen(
        command, cwd=ROOT / "examples", env=environment, start_new_session=True
    ) as script:
        try:
            return script.wait(400)
        except subprocess.TimeoutExpired:
            os.killpg(script.pid, signal.SIGKILL)
            raise


def test_the_slurm_example_survives_sigterm_and_sigkill_and_ends_on_fewer_tasks(data, tmp_path):
    for name, text in {"srun": SRUN, "scontrol": '#!/bin/sh\necho "$@" >>"$0.log"\n'}.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o700)
    (tmp_path / "data").mkdir()
    data.to_parquet(tmp_path / "data" / "0.parquet", row_group_size=200)
    folder = tmp_path / "results" / "study"
    assert submit(tmp_path, 2, 50, signal.SIGTERM) == 143
    saved = zj.load(folder)._record.finished
    assert 50 < saved < 150  # by the first process, which got no signal
    assert submit(tmp_path, 2, 200, signal.SIGKILL) == 137
    assert saved < zj.load(folder)._record.finished < REPLICATES
    assert submit(tmp_path, 1) == 0
    assert (tmp_path / "scontrol.log").read_text() == "requeue 7\n" * 2

    coef = zj.load(tmp_path / "results" / "fit.zijax").coef
    pd.testing.assert_series_equal(coef, zj.fit("y ~ x | z", data).coef, rtol=1e-6)
    truth = zj.Scenario(
        "y ~ x | z",
        coef=coef,
        covariates=lambda key, n: dict(zip("xz", jax.random.normal(key, (2, n)), strict=True)),
    )
    unbroken = zj.study(truth, 250, REPLICATES, seed=1, mesh=jax.devices()[0])
    for what in ("estimates", "fits"):
        pd.testing.assert_frame_equal(
            zj.load(folder).replicates(what), unbroken.replicates(what), check_exact=True
        )


ONE_PROCESS = """
import ctypes, os, signal, time
from zijax.parallel.termination import before_ending, ends_on_sigterm

@ends_on_sigterm
def work(act):
    with before_ending(lambda: print("saved")):
        act()

def terminate():
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(0.2)

def terminate_a_copy():
    if not (child := os.fork()):
        terminate()
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))

def hang_outside_python():
    os.kill(os.getpid(), signal.SIGTERM)
    ctypes.CDLL(None).sleep(60)

work(terminate_a_copy)
print(signal.getsignal(signal.SIGTERM).name)
signal.signal(signal.SIGTERM, lambda *_: print("own handler"))
work(terminate)
signal.signal(signal.SIGTERM, signal.SIG_DFL)
work(lambda: work(hang_outside_python))
print("too far")
"""


def test_one_process_ends_unless_the_signal_is_a_workers_or_has_a_handler():
    done = subprocess.run([sys.executable, "-c", ONE_PROCESS], capture_output=True, text=True)
    assert done.stdout.splitlines() == ["-15", "SIG_DFL", "own handler", "saved", "saved"]
    assert done.returncode == 143
