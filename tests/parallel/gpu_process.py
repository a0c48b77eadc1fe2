"""A process that has the GPU compiler, for test_gpu_compiler.py: gpu_process.py TASK FILE."""

import json
import re
import sys
import time
from functools import partial
from pathlib import Path

import a100
import gpu_jobs
import jax

from zijax.compilation.jit import Jitted
from zijax.compilation.target import pretending
from zijax.families import kernels
from zijax.parallel import batches

_HASTY = {"xla_backend_optimization_level": 0, "xla_gpu_disable_gpuasm_optimizations": True}
_TAKE_A_FUNCTION = kernels._of_block, batches.map_replicates, batches._shared.function


def name_of(function):
    function = getattr(function, "func", function)
    return f"{function.__module__}.{function.__qualname__}"


def watch(found):
    """Each function that is compiled for the CPU is compiled for the GPUs too, once."""
    prepared = Jitted.prepared

    def watched(self, *arguments):
        name = name_of(self.function)
        if self.function in _TAKE_A_FUNCTION:
            name += f" of {name_of(arguments[0])}"
        elif name.endswith("estimate.estimate"):
            name += f" {jax.tree.structure(arguments[::3])}"
        if name not in found:
            began = time.process_time()
            program = a100.compiled(self, *arguments, options=_HASTY)
            text = program.as_text()
            found[name] = {
                "devices": int([*re.findall(r"num_partitions=(\d+)", text), 1][0]),
                "calls": [*a100.library_calls(program)],
                "batched eigensolver": bool(re.search(r"\(f\d+\[\d+,\d+,\d+.*syevd", text)),
                "transfers": bool(re.search(r" (send|recv|infeed|outfeed)\(", text)),
            }
            print(f"{time.process_time() - began:5.1f} s: {name[:100]}", flush=True)
        return prepared(self, *arguments)

    Jitted.prepared = watched


def timed(name, *job):
    began = time.process_time()
    numbers = gpu_jobs.numbers_of(*job)
    print(f"{time.process_time() - began:5.1f} s in all: {name}", flush=True)
    return numbers


def on_one_device():
    watch(programs := {})
    answers = {name: timed(name, job, True) for name, job in gpu_jobs.FUSED.items()}
    answers |= {name: timed(name, job) for name, job in gpu_jobs.SMALL.items()}
    modules = [module for name, module in sys.modules.items() if name.startswith("zijax")]
    every = {name_of(v.function) for m in modules for v in vars(m).values() if type(v) is Jitted}
    return {"answers": answers, "programs": programs, "every": sorted(every)}


def on_eight_devices():
    watch(programs := {})
    answers = {name: timed(name, partial(job, "all")) for name, job in gpu_jobs.SHARED.items()}
    return {"answers": answers, "programs": programs}


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    with pretending(a100.A100):
        result = {"one": on_one_device, "eight": on_eight_devices}[sys.argv[1]]()
    Path(sys.argv[2]).write_text(json.dumps(result))
