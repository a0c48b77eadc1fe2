"""Work is sized by its devices, and goes on in smaller pieces when memory runs out."""

from types import SimpleNamespace
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import zijax as zj
from zijax.compilation.jit import Jitted
from zijax.compilation.target import DeviceKind, pretending
from zijax.inference import solving
from zijax.parallel import batches, memory
from zijax.parallel.widths import Width
from zijax.problem.binding import bind
from zijax.problem.specifying import specify
from zijax.streaming import feed

GIB = 2**30
EXHAUSTED = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes.")


def gpu(memory):
    return pretending(DeviceKind("gpu", memory))


@pytest.mark.parametrize(
    ("replicates", "gpus", "working", "lanes"),
    [
        (20, 1, 2**10, 20),
        (20, 8, 2**10, 3),
        (2000, 8, 2**10, 256),
        (5000, 1, 2**10, 2560),
        (10**6, 8, 2**10, 4096),
        (10**6, 1, 2**24, 256),
    ],
)
def test_a_batchs_width_follows_the_replicates_and_the_devices(replicates, gpus, working, lanes):
    target = DeviceKind("gpu", 16 * GIB)
    devices = SimpleNamespace(size=gpus, target=target, gather=lambda own: [own])
    assert Width.of(None, replicates, working, devices) == Width(lanes)


def test_a_block_follows_the_devices_memory(data):
    rows = bind(specify("y ~ x | z"), data).rows
    with gpu(16 * GIB):
        assert rows.block_size == 2**21
    assert rows.block_size == 4096


def _needs_a_mebibyte(plan, index):
    return jnp.sort(jnp.sin(jnp.arange(2.0**17) + plan * index))[-1] + index


def run(count=40, **options):
    """The guess of its memory is far too low."""
    sizes = {"working_bytes": 8, "output_bytes": 8}
    return batches.run_replicates(_needs_a_mebibyte, 1.0, count, **sizes, **options)


@pytest.fixture
def lanes(monkeypatch):
    """Of each call of a batch."""
    seen, call = [], batches._Batch.__call__
    monkeypatch.setattr(batches._Batch, "__call__", lambda b, i: seen.append(b.lanes) or call(b, i))
    return seen


def test_the_compiled_programs_need_decides_the_width(lanes):
    with gpu(2**23):
        assert_allclose(run(), 1 + np.arange(40), atol=1e-6)
        assert 1 < max(lanes) < 8
        with pytest.raises(zj.DataError, match=r"40 replicates at once .* smaller batch_size"):
            run(width=40)
    with gpu(2**19), pytest.raises(zj.DataError, match="One replicate ran out of memory"):
        run()


def failing(monkeypatch, fails):
    """Each program raises what `fails(arguments)` gives, if that is an error."""
    prepared = Jitted.prepared

    def unreliable(self, *arguments):
        program, leaves = prepared(self, *arguments)

        def flat(*given):
            if error := fails(self, arguments, given):
                raise error
            return program.flat(*given)

        return program._replace(flat=flat), leaves

    monkeypatch.setattr(Jitted, "prepared", unreliable)


def test_a_batch_that_runs_out_halfway_keeps_its_results_and_halves(monkeypatch, lanes):
    monkeypatch.setattr("zijax.parallel.widths.MOST_LANES", 4)
    failing(monkeypatch, lambda _, own, given: own[-1] > 2 and given[-2][0] >= 8 and EXHAUSTED)
    with gpu(GIB):
        assert_allclose(run(12), 1 + np.arange(12), atol=1e-6)
    assert lanes == [4, 4, 4, 2, 2]
    failing(monkeypatch, lambda *_: jax.errors.JaxRuntimeError("INTERNAL: a fault"))
    with gpu(GIB), pytest.raises(jax.errors.JaxRuntimeError, match="a fault"):
        run(12)


@pytest.mark.slow
def test_a_fit_that_runs_out_takes_smaller_blocks(data, monkeypatch):
    blocks, expected = [], zj.fit("y ~ x", data, inflate=None)

    def at_first(program, arguments, _):
        if program is solving._estimate_small:
            blocks.append(arguments[1].block_size)
        return program is solving._estimate_small and len(blocks) == 1 and EXHAUSTED

    failing(monkeypatch, at_first)
    with gpu(16 * GIB):
        assert_allclose(zj.fit("y ~ x", data, inflate=None, mesh="all").coef, expected.coef)
    assert blocks[0] == 2 * blocks[1]
    failing(monkeypatch, lambda program, *_: program is solving._estimate_small and EXHAUSTED)
    with pytest.raises(zj.DataError, match=r"400 rows ran out of memory.*as files"):
        zj.fit("y ~ x", data, inflate=None, mesh="all")


@pytest.mark.slow
def test_a_streamed_fit_whose_chunks_need_too_much_takes_shorter_ones(data, tmp_path, monkeypatch):
    (data := data.sample(9000, replace=True, random_state=1)).to_parquet(tmp_path / "rows.parquet")
    prepared, sizes = Jitted.prepared, []

    def costly(self, *arguments):
        program, leaves = prepared(self, *arguments)
        if self is feed._of_chunk:
            sizes.append(arguments[2].size)
            program = program._replace(working_bytes=sizes[-1] * 2**11)
        return program, leaves

    monkeypatch.setattr(Jitted, "prepared", costly)
    with gpu(2**24):
        found = zj.fit("y ~ x", tmp_path / "rows.parquet", inflate=None)
    assert sizes[0] > sizes[-1] == 4096
    assert_allclose(found.coef, zj.fit("y ~ x", data, inflate=None).coef)


@pytest.mark.parametrize(
    ("line", "top", "names"),
    [
        ("0::/slurm/job/step", "", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:cpu,memory:/slurm/job/step",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_the_tightest_of_the_nested_control_groups_counts(line, top, names, tmp_path):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"7:pids:/other\n{line}\n")
    groups = {
        "slurm": (64 * GIB, 9 * GIB),
        "slurm/job": (8 * GIB, 6 * GIB),
        "slurm/job/step": ("max", 1),
    }
    for name, (limit, usage) in groups.items():
        (folder := tmp_path / "sys/fs/cgroup" / top / name).mkdir(parents=True)
        (folder / names[0]).write_text(f"{limit}\n")
        (folder / names[1]).write_text(f"{usage}\n")
        (folder / "memory.stat").write_text(f"anon 5\n{names[2]} {GIB}\n")
    with mock.patch("psutil.virtual_memory", lambda: SimpleNamespace(available=100 * GIB)):
        assert memory.available_bytes(tmp_path) == 3 * GIB
        assert memory.available_bytes(tmp_path / "no such system") == 100 * GIB
