"""Compile a program with XLA's GPU compiler for A100s that are not there, and read the result.

Nothing can be run. `make gpu-compiler` installs the packages, and `environment` finds them.
"""

import math
import os
import re
import sys
from collections import Counter
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax
from jax.sharding import Mesh, NamedSharding, SingleDeviceSharding

from zijax.compilation.host import fused
from zijax.compilation.target import DeviceKind
from zijax.models.rows import AXIS

PACKAGES = Path(sys.prefix) / "gpu-compiler"
A100 = DeviceKind("gpu", 60 * 2**30)
"""By default JAX takes three quarters of its 80 GB."""
BYTES_A_SECOND = 2.039e12

_DEVICE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": int(BYTES_A_SECOND),
    "device_memory_size": 85 * 10**9,
}
_DESCRIPTION = " ".join(
    [
        'platform_name: "CUDA" device_description_str: "A100"',
        "runtime_version {major: 12 minor: 9} dnn_version_info {major: 9 minor: 10}",
        "gpu_device_info { cuda_compute_capability {major: 8}",
        *(f"{name}: {value}" for name, value in _DEVICE.items()),
        "}",
    ]
)


def is_installed():
    return (PACKAGES / f"jax_cuda12_plugin-{jax.__version__}.dist-info").is_dir()


def environment(devices=8, flags=""):
    """For a process that has the compiler, so many CPU devices, and these flags of XLA."""
    return os.environ | {
        "PYTHONPATH": os.pathsep.join([str(PACKAGES), *sys.path]),
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(devices),
        "XLA_FLAGS": f"{flags} --xla_gpu_autotune_level=0",
        "TF_CPP_MIN_LOG_LEVEL": "2",
    }


@cache
def gpus(count):
    from jax._src import xla_bridge  # the public function wants a live device

    jax.devices()
    make = xla_bridge._topology_factories["cuda"]
    return make(
        "", target_config=_DESCRIPTION, topology=f"1x1x{count}"
    )._make_compile_only_devices()


def _shape_on_gpus(leaf, count):
    sharding, shape = getattr(leaf, "sharding", None), jax.typeof(leaf)
    if count == 1:
        sharding = SingleDeviceSharding(gpus(1)[0])
    else:
        spec = sharding.spec if isinstance(sharding, NamedSharding) else jax.P()
        sharding = NamedSharding(mesh(count), spec)
    return jax.ShapeDtypeStruct(
        shape.shape, shape.dtype, sharding=sharding, weak_type=shape.weak_type
    )


def mesh(count):
    return Mesh(gpus(count), (AXIS,))


def device_count(arguments):
    shardings = [getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(arguments)]
    return max((len(own.device_set) for own in shardings if own), default=1)


def compiled(jitted, *arguments, options=None):
    """One of zijax's programs. Arguments on a mesh of CPU devices are put on as many GPUs."""
    count = device_count(arguments)

    def moved(node):
        if isinstance(node, Mesh):
            return mesh(node.size)
        return replace(node, mesh=mesh(count)) if getattr(node, "mesh", None) else node

    arguments = jax.tree.map(moved, arguments, is_leaf=lambda node: hasattr(node, "mesh"))
    leaves, _, function = jitted._flattened(arguments)
    with fused():
        traced = jax.jit(function).trace(*(_shape_on_gpus(leaf, count) for leaf in leaves))
        return traced.lower().compile(options)


class Instruction(NamedTuple):
    kind: str
    written: list[int]
    """The bytes of each result."""
    operands: list[str]
    text: str


_ARRAY = re.compile(r"\b(pred|[a-z]+(\d+))\[([\d,]*)\]")
_LINE = re.compile(r"\s+(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)")
_KERNELS = ("fusion", "custom-call", "copy", "sort", "all-reduce-start")


def computations(program):
    """By name, the instructions of each, also by name."""
    found = {}
    for name, body in re.findall(
        r"^(?:ENTRY )?%(\S+) \(.*?\n(.*?)^}", program.as_text(), re.S | re.M
    ):
        found[name] = {
            own: Instruction(
                kind,
                [
                    math.prod(map(int, filter(None, shape.split(",")))) * int(bits or 8) // 8
                    for _, bits, shape in _ARRAY.findall(result)
                ],
                re.findall(r"%([^\s,]+)", operands),
                rest,
            )
            for own, result, kind, operands, rest in _LINE.findall(body)
        }
    return found


def _makes_host_wait(instruction):
    """The host must read a condition, unless the compiler knows the number of turns."""
    is_counted = "known_trip_count" in instruction.text
    return instruction.kind in ("while", "conditional") and not is_counted


class Step(NamedTuple):
    """One turn of a loop, without the branches that are seldom taken."""

    kernels: int
    waits: int
    """Its own condition is one."""
    read: int
    written: int
    exchanges: int
    """Between devices."""


def _step(name, every):
    own = every[name]
    kernels = [one for one in own.values() if one.kind in _KERNELS]

    def read(kernel):
        is_slice = "calls=%wrapped_slice" in kernel.text
        return sum(kernel.written if is_slice else (sum(own[a].written) for a in kernel.operands))

    totals = [
        len(kernels),
        sum(map(_makes_host_wait, own.values())),
        sum(map(read, kernels)),
        sum(sum(one.written) for one in kernels),
        sum(one.kind == "all-reduce-start" for one in kernels),
    ]
    for one in own.values():
        if turns := re.search(r'known_trip_count":\{"n":"(\d+)', one.text):
            inner = _step(re.search(r"body=%([^\s,]+)", one.text)[1], every)
            totals = [a + int(turns[1]) * b for a, b in zip(totals, inner, strict=True)]
    return Step(*totals)


def newton_steps(program):
    """Of each loop of Newton's method, in the order of the program."""
    every = computations(program)
    loops = [one for own in every.values() for one in own.values() if one.kind == "while"]
    chosen = [one for one in loops if re.search(r'op_name="[^"]*newton\)*/while"', one.text)]
    steps = [_step(re.search(r"body=%([^\s,]+)", one.text)[1], every) for one in chosen]
    return [step._replace(waits=step.waits + 1) for step in steps]


def waits(program):
    """How many loops and branches of the whole program make the host wait."""
    return sum(
        _makes_host_wait(one) for own in computations(program).values() for one in own.values()
    )


def library_calls(program):
    return Counter(re.findall(r'custom_call_target="([^"]+)"', program.as_text()))
