"""Run each timed job in a process of its own, so that cold times and peak memory are its own."""

import itertools
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from unittest import mock

import psutil

HERE = Path(__file__).parent
os.environ.setdefault("ZIJAX_CACHE", "off")  # or a cold time would depend on earlier runs
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process would parse all that it imports
_CPU_AT_START = psutil.cpu_times()


def run(*command):
    """The JSON on the command's last line, with its wall time and peak memory."""
    started = time.perf_counter()
    process = subprocess.Popen([str(word) for word in command], stdout=subprocess.PIPE, text=True)
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    wall = time.perf_counter() - started
    return {"wall": wall, "peak_mib": peak} | json.loads(output.splitlines()[-1])


def python(script, *arguments):
    return run(sys.executable, HERE / script, *arguments)


def twice(*job):
    """The first process ever, and the one after it."""
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, ZIJAX_CACHE=folder):
        return python(*job), python(*job)


def rscript(script, *arguments):
    return run("Rscript", HERE / script, *arguments)


def timed(job, repeats):
    """The job's result, its first time, and the median of `repeats` more (or the first again)."""
    times, result = [], None
    for _ in range(1 + repeats):
        result = None  # so that two results are never in memory together
        started = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - started)
    return result, {"cold": times[0], "warm": statistics.median(times[1:] or times)}


def report(**values):
    print(json.dumps(values, default=lambda array: array.tolist()))


def machine(*packages):
    probe = "import jax; print(jax.devices()[0].device_kind)"
    device = subprocess.check_output([sys.executable, "-c", probe], text=True).strip()
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", *packages))
    return (
        f"{os.cpu_count()} cores of {names[0] if names else platform.processor()}; "
        f"JAX device: {device}; Python {platform.python_version()}, {versions}"
    )


def table(headings, rows):
    for row in itertools.chain([headings, ["---"] * len(headings)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def seconds(value):
    return f"{value:.3g} s" if value >= 1 else f"{1e3 * value:.3g} ms"


problems, missed_aims = [], []


def require(holds, what):
    if not holds:
        problems.append(what)


def aim(holds, what):
    """For a time that varies too much here, or is known to be missed. It is only printed."""
    if not holds:
        missed_aims.append(f"An aim is missed. {what}")


@contextmanager
def workload(name, rows):
    with tempfile.TemporaryDirectory() as folder:
        python("workloads.py", name, rows, folder)
        yield folder


def report_withheld():
    # A virtual machine's host can withhold its cores, which slows most the jobs that use them all.
    before, now = _CPU_AT_START, psutil.cpu_times()
    if stolen := getattr(now, "steal", 0) - getattr(before, "steal", 0):
        worked = now.user + now.system - before.user - before.system
        print(f"The host withheld {stolen / (stolen + worked):.0%} of the CPU time asked of it.")


def finish(verdict="The answers agree and every target is met."):
    report_withheld()
    print("\n".join(problems + missed_aims) or verdict)
    sys.exit(bool(problems))
