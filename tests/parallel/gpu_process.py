"""A process that has the GPU compiler, for test_gpu_compiler.py: gpu_process.py TASK FILE."""

import json
import re
import sys
import time
from contextlib import suppress
from functools import partial, wraps
from importlib import import_module
from pathlib import Path
from pkgutil import walk_packages
from unittest import mock

import a100
import equinox as eqx
import gpu_costs
import gpu_jobs
import jax

import zijax as zj
from zijax.compilation.executables import Executable, working_bytes_of
from zijax.compilation.jit import Jitted
from zijax.compilation.target import pretending
from zijax.families import kernels
from zijax.learning import networks, training
from zijax.parallel import batches, device_memory, devices

_HASTY = {"xla_backend_optimization_level": 0, "xla_gpu_disable_gpuasm_optimizations": True}
_TAKE_A_FUNCTION = kernels._of_block, batches.map_replicates, batches._shared.function


def name_of(function):
    function = getattr(function, "func", function)
    return f"{function.__module__}.{function.__qualname__}"


def watch(found, is_wanted=lambda name, arguments: True):
    """Each function that is compiled for the CPU is compiled for the GPUs too, once."""
    prepared = Jitted.prepared

    def watched(self, *arguments):
        name = name_of(self.function)
        if self.function in _TAKE_A_FUNCTION:
            name += f" of {name_of(arguments[0])}"
        elif name.endswith("estimate.estimate"):
            name += f" {jax.tree.structure(arguments[::3])}"
        if name not in found and is_wanted(name, arguments):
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
    names = [module.name for module in walk_packages(zj.__path__, "zijax.")]
    values = [value for name in names for value in vars(import_module(name)).values()]
    every = {name_of(value.function) for value in values if type(value) is Jitted}
    return {"answers": answers, "programs": programs, "every": sorted(every)}


def through_our_jit(function):
    """Equinox compiles the networks, so this compiles each of their programs a second time."""

    def both(*arguments):
        arrays, others = eqx.partition(arguments, eqx.is_array)

        @wraps(function)
        def own(arrays):
            return eqx.filter(function(*eqx.combine(arrays, others)), eqx.is_array)

        with mock.patch("zijax.compilation.jit.look_up", side_effect=Started), suppress(Started):
            Jitted(own, {}).prepared(arrays)
        return function(*arguments)

    return both


def other_batches():
    """What these share with a single fit is compiled by `on_one_device`."""
    watch(programs := {}, lambda name, _: name.startswith(("zijax.parallel", "zijax.learning")))
    for module, name in [(training, "_epoch"), (training, "_scores"), (networks, "_outputs")]:
        setattr(module, name, through_our_jit(getattr(module, name)))
    answers = {name: timed(name, job, True) for name, job in gpu_jobs.BATCHES.items()}
    return {"answers": answers, "programs": programs}


def is_on_several(_, arguments):
    return a100.device_count(arguments) > 1


def on_eight_devices():
    watch(programs := {}, is_on_several)
    devices._exchanged(b"between processes", 32, devices.Devices.of().mesh)
    answers = {name: timed(name, partial(job, "all")) for name, job in gpu_jobs.SHARED.items()}
    return {"answers": answers, "programs": programs}


class Started(Exception):
    pass


def tweedie_bootstrap():
    """The lanes and the bytes of each program that is tried, on a GPU that has 16 GiB left."""
    data, tried = gpu_jobs.DATA.sample(2**14, replace=True, random_state=1), []
    fit, prepared = (
        zj.fit("y ~ x", data.assign(y=1.1 * data.y), family="tweedie"),
        Jitted.prepared,
    )

    def start(*_):
        raise Started

    def for_the_gpu(self, *arguments):
        if self.function is not batches.map_replicates:
            return prepared(self, *arguments)
        tried.append(
            [arguments[-1], working_bytes_of(a100.compiled(self, *arguments, options=_HASTY))]
        )
        return Executable(start, None, tried[-1][1]), [None, None]

    crowded = mock.patch.object(device_memory, "free_bytes", lambda _: 2**34)
    with mock.patch.object(Jitted, "prepared", for_the_gpu), crowded, suppress(Started):
        fit.bootstrap(5000, seed=1, resample="case", mesh=jax.devices()[0])
    return tried


def costs():
    found = {name: cost._asdict() for name, cost in gpu_costs.costs().items()}
    return {"costs": found, "tweedie": tweedie_bootstrap()}


if __name__ == "__main__":
    # The costs are those of programs that are compiled as for users.
    jax.config.update("jax_disable_most_optimizations", sys.argv[1] != "costs")
    with pretending(a100.A100):
        tasks = [on_one_device, other_batches, on_eight_devices, costs]
        result = {task.__name__: task for task in tasks}[sys.argv[1]]()
    Path(sys.argv[2]).write_text(json.dumps(result))
