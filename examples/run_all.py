"""Run every example, in a temporary folder: python examples/run_all.py [--whole] [NAME ...].

The papers' longest simulations take hours, so they get --quick unless --whole is given.
"""

import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).resolve().parent
LONG = ("arora_studies", "liu_chan", "roemmele_local")
ARGUMENTS = {
    "cluster": [["data", "results"]],
    "roemmele_local": [["tables"], ["defaults"], ["power"], ["picture"]],
}


def as_slurm_job(folder):
    """Some data, and the environment of a job of one process that listens on loopback alone."""
    rng = np.random.default_rng(1)
    x, z = rng.normal(size=(2, 20_000))
    y = rng.poisson(np.exp(1 + 0.4 * x)) * (rng.logistic(size=len(x)) > z - 0.5)
    (folder / "data").mkdir()
    pd.DataFrame({"y": y, "x": x, "z": z}).to_parquet(folder / "data" / "part-0.parquet")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    job = {"JOB_ID": 1, "STEP_NODELIST": "localhost", "NTASKS": 1, "PROCID": 0, "LOCALID": 0}
    addresses = dict.fromkeys(["JAX_COORDINATOR_ADDRESS", "JAX_COORDINATOR_BIND_ADDRESS"], address)
    return {f"SLURM_{key}": str(value) for key, value in job.items()} | addresses


def works(name, arguments):
    print(f"\n===== {name} {' '.join(arguments)}", flush=True)
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        own = as_slurm_job(Path(folder)) if name == "cluster" else {}
        command = [sys.executable, HERE / f"{name}.py", *arguments]
        status = subprocess.run(command, cwd=folder, env=os.environ | own).returncode
    print(f"===== {'FAILED' if status else 'done'} in {time.perf_counter() - started:.0f} s")
    return not status


if __name__ == "__main__":
    every = sorted({path.stem for path in HERE.glob("*.py")} - {"run_all"})
    quick = ["--quick"] * ("--whole" not in sys.argv)
    failed = [
        name
        for name in [word for word in sys.argv[1:] if word != "--whole"] or every
        for arguments in ARGUMENTS.get(name, [[]])
        if not works(name, arguments + quick * (name in LONG))
    ]
    sys.exit(f"These failed: {', '.join(failed)}" if failed else 0)
