"""One process of test_devices.py: python worker.py JOB FOLDER RANK PROCESSES DEVICES PORT."""

import json
import math
import os
import re
import signal
import socket
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

import zijax as zj
from zijax.compilation.target import DeviceKind, pretending
from zijax.inference import driving
from zijax.parallel import batches, widths
from zijax.parallel.device_memory import OutOfMemory
from zijax.parallel.devices import Devices
from zijax.problem.binding import bind
from zijax.problem.specifying import specify
from zijax.solvers.estimate import Solver, estimate
from zijax.streaming import first_pass, sample, sources
from zijax.studies.cells import Saver

FORMULA = "y ~ bs(x, df=4) + site | z"
SAMPLE_ROWS = 700
SCENARIO = zj.Scenario(
    "y ~ x",
    coef={"main": [1, 0.5]},
    covariates=lambda key, n: {"x": jax.random.uniform(key, (n,))},
)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def numbers(fit):
    return [*fit.coef, *fit.se, fit.loglik, fit.nobs]


def estimates(study):
    return study.replicates()["estimate"].tolist()


def exchanged(frame):
    """The kind of each collective in a compiled fit, and the size of its largest array."""
    problem = bind(specify("y ~ x | z"), frame)
    with jax.enable_x64(True):
        rows = Devices.of().share(problem.rows)
        text = jax.jit(estimate).lower(problem.model, rows, None, Solver()).compile().as_text()
    found = re.findall(r"= (.*?) (all-\w+|all-to-all|collective-\w+|reduce-scatter)\(", text)
    sizes = (
        [math.prod(json.loads(s)) for s in re.findall(r"\[[\d,]*\]", shapes)] for shapes, _ in found
    )
    return [(kind, max(own)) for (_, kind), own in zip(found, sizes, strict=True)]


def local(folder):
    frame, fit = pd.read_parquet(folder / "data"), zj.load(folder / "fit")
    two = jax.make_mesh((2, 1), ("a", "b"), devices=jax.devices()[1:])
    return {
        "fit": numbers(zj.fit(FORMULA, frame)),
        "given": numbers(zj.fit(FORMULA, frame[:1001], cov="robust", mesh=two)),
        "exchanged": exchanged(frame),
        "files": numbers(zj.fit(FORMULA, folder / "data", cluster="group")),
        "draws": fit.bootstrap(101, seed=1).draws.to_numpy().tolist(),
        "study": estimates(zj.study(SCENARIO, 40, 50, seed=1, batch_size=4)),
    }


def what_follows(fit, folder, mesh=None):
    """Of a streamed fit. The second bootstrap takes its first replicates from the checkpoint."""
    checkpoint = mesh and folder / "checkpoint"
    fit.bootstrap(2, 1, checkpoint=checkpoint)
    lasso = zj.fit("y ~ x + z", folder / "data", penalty=zj.Penalty("lasso", 0.1), mesh=mesh)
    tables = [
        fit.bootstrap(3, 1, checkpoint=checkpoint).draws,
        fit.frequencies().table["expected"],
        fit.margins(by="site")[["estimate", "std_error"]],
        lasso.coef,
    ]
    if mesh:
        fit.write_residuals(folder / "residuals", "quantile", 1, keep="x", mesh=mesh)
    return np.concatenate([np.ravel(table) for table in tables]).tolist()


def with_a_fault(error):
    """A batch in which the second process alone fails, in its second call."""
    call, lanes = batches._Batch.__call__, []

    def unreliable(batch, chosen):
        lanes.append(batch.lanes)
        if len(lanes) == 2 and jax.process_index() == 1:
            raise error
        return call(batch, chosen)

    options = {"working_bytes": 8, "output_bytes": 8, "devices": Devices.of("all")}
    with (
        mock.patch.object(batches._Batch, "__call__", unreliable),
        mock.patch.object(widths, "MOST_LANES", 4),
        pretending(DeviceKind("gpu", 2**30)),
    ):
        return batches.run_replicates(jax.numpy.add, 100, 24, **options).tolist(), lanes


def hosts(folder):
    opened, open_file = set(), sources.Parquet._open
    sources.Parquet._open = lambda self, k: opened.add(k) or open_file(self, k)
    fit = zj.fit(FORMULA, folder / "data", cluster="group", mesh="all")
    found = {"files": numbers(fit), "opened": sorted(opened)}
    found["one file"] = numbers(zj.fit(FORMULA, folder / "all.parquet", mesh="all"))
    fit.write_predictions(
        folder / f"out-{jax.process_count()}", folder / "data", keep="x", mesh="all"
    )
    for name, data in (
        ("bad", folder / "bad"),
        ("apart", folder / f"data/{jax.process_index()}.parquet"),
    ):
        try:
            zj.fit(FORMULA, data, mesh="all")
        except ValueError as error:
            found[name] = str(error)
    if jax.process_count() == 2:
        shifted = pd.read_parquet(folder / "data").eval(f"z = z + {jax.process_index()}")
        with pytest.raises(ValueError, match="processes differ"):
            zj.fit(FORMULA, shifted, mesh="all")
        with pytest.raises(ValueError, match="processes differ"):
            zj.fit(
                FORMULA, folder / "data", weights=[None, "group"][jax.process_index()], mesh="all"
            )
        found["fit"] = numbers(zj.fit(FORMULA, pd.read_parquet(folder / "data"), mesh="all"))
        found["study"] = estimates(zj.study(SCENARIO, 40, 50, seed=1, mesh="all"))
        found["dealt"] = [own.tolist() for own in Devices.of("all").dealt(np.arange(5))]
        found["halved"] = with_a_fault(OutOfMemory("None is left."))
        with pytest.raises(jax.errors.JaxRuntimeError, match="a broken device"):
            with_a_fault(jax.errors.JaxRuntimeError("INTERNAL: a broken device"))
        found["follows"] = what_follows(fit, folder, "all")
        boot = zj.load(folder / "fit").bootstrap(101, mesh="all")
        return found | {"draws": boot.draws.to_numpy().tolist(), "seed": boot.seed}
    return found


def signal_after(count, number, ranks):
    """Those processes signal themselves and hang, as in a long batch. Only SIGKILL saves first."""

    def in_place_of_a_save(saver):
        if number == signal.SIGKILL and saver.record.finished <= count:
            saver.save()
        if saver.record.finished > count and jax.process_index() in ranks:
            os.kill(os.getpid(), number)
            time.sleep(600)

    Saver.save_if_due = in_place_of_a_save


def terminated(folder):
    """JAX has taken SIGTERM for itself here, and the studies so far must have given it back."""
    os.kill(os.getpid(), signal.SIGTERM)
    signal_after(20, signal.SIGTERM, [0, 1])
    zj.study(SCENARIO, 40, 50, seed=1, mesh="all", checkpoint=folder / "study")


if __name__ == "__main__":
    job, folder, rank, count, devices, port = sys.argv[1:3] + list(map(int, sys.argv[3:]))
    warnings.simplefilter("error", zj.FitWarning)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_num_cpu_devices", devices)
    sample.SIZE = first_pass.SIZE = SAMPLE_ROWS
    driving.HOST_BATCH_ROWS = 0  # the devices are to share even a small batch
    if count > 1:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address, count, rank, coordinator_bind_address=address, heartbeat_timeout_seconds=10
        )
    Path(folder, f"{job}-{rank}.json").write_text(
        json.dumps(globals()[job](Path(folder)), default=np.generic.item)
    )
    if count == 2:
        terminated(Path(folder))
