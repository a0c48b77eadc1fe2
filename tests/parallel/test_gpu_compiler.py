"""XLA's real GPU compiler takes every program, and that code gives the CPU's answers."""

import json
import os
import subprocess
import sys
from functools import partial

import a100
import gpu_jobs
import pytest
from numpy.testing import assert_allclose

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not a100.is_installed(), reason="`make gpu-compiler` could not install the GPU compiler"
    ),
]

LIBRARIES = ("cu", "__cu", "xla.gpu.ext.cub")
ON_SEVERAL = {"zijax.parallel.batches._shared", "zijax.parallel.devices._everywhere"}
FOR_A_CPU = {"zijax.parallel.batches._short", "zijax.parallel.shares._of_share"}


def in_its_process(task, devices, folder):
    script, file = gpu_jobs.__file__.replace("gpu_jobs", "gpu_process"), folder / "found.json"
    command = [sys.executable, script, task, file]
    flags = "" if task == "costs" else os.environ["XLA_FLAGS"]  # the tests' own change the kernels
    flags += " --xla_gpu_force_compilation_parallelism=1"  # the workers keep the cores busy
    subprocess.run(command, env=a100.environment(devices, flags), check=True, timeout=850)
    return json.loads(file.read_text())


def require_answers(found, jobs):
    assert found.keys() == jobs.keys()
    for name, job in jobs.items():
        expected = [True] if job is gpu_jobs.posteriors else gpu_jobs.numbers_of(job)
        assert_allclose(found[name], expected, rtol=1e-4, atol=1e-5, err_msg=name)


def require_no_host(programs):
    for name, program in programs.items():
        assert not program["transfers"] and not program["batched eigensolver"], name
        assert all(call.startswith(LIBRARIES) for call in program["calls"]), (name, program)


def test_every_program_compiles_for_one_gpu(tmp_path):
    found = in_its_process("on_one_device", 1, tmp_path)
    require_no_host(found["programs"])
    missed = set(found["every"]) - {name.split()[0] for name in found["programs"]}
    assert missed == ON_SEVERAL | FOR_A_CPU
    require_answers(found["answers"], gpu_jobs.FUSED | gpu_jobs.SMALL)


def test_the_other_batches_and_the_networks_compile_for_one_gpu(tmp_path):
    found = in_its_process("other_batches", 1, tmp_path)
    require_no_host(found["programs"])
    assert sum("map_replicates of" in name for name in found["programs"]) >= 7
    assert "zijax.learning.training._epoch" in found["programs"]
    require_answers(found["answers"], gpu_jobs.BATCHES)


def test_what_takes_a_mesh_compiles_for_eight_gpus(tmp_path):
    found = in_its_process("on_eight_devices", 8, tmp_path)
    require_no_host(found["programs"])
    shared = [name.split()[0] for name, own in found["programs"].items() if own["devices"] == 8]
    assert set(shared) >= ON_SEVERAL and len(shared) >= 8
    require_answers(found["answers"], {k: partial(job, None) for k, job in gpu_jobs.SHARED.items()})


# The most kernels, and the most bytes for a row: read, written and temporary.
BOUNDS = {
    "ZIP, 2 + 2 columns": (28, 150, 50, 70),
    "the same on eight GPUs": (36, 150, 50, 70),
    "ZINB, 6 + 5 columns": (50, 640, 185, 200),
    "ZIP, 20 + 10 columns": (66, 1250, 400, 310),
    "4,096 bootstrap refits of a ZIP": (32, 85, 52, 80),
}


def test_the_compiled_programs_keep_within_their_bounds(tmp_path):
    found = in_its_process("costs", 8, tmp_path)
    assert found["costs"].keys() == BOUNDS.keys()
    for name, cost in found["costs"].items():
        for size, most in zip(
            ("kernels", "read", "written", "temporary"), BOUNDS[name], strict=True
        ):
            assert most / 2 < cost[size] <= most, (name, size, cost)
        assert cost["waits"] == 2 and cost["all_waits"] <= (7 if "bootstrap" in name else 4), cost
        assert cost["exchanges"] == ("eight" in name)
    assert found["costs"]["4,096 bootstrap refits of a ZIP"]["calls"] == []
    (_, first), *_, (lanes, last) = found["tweedie"]
    assert first > 2**34 > last > 2**32 and lanes > 500
