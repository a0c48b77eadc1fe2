"""Results pass between processes, as joblib and Dask send them, with nothing compiled inside."""

import io
import pickle
import subprocess
import sys

import numpy as np
import pytest
from paths import SAVED

import zijax as zj

pytestmark = pytest.mark.filterwarnings("ignore::zijax.FitWarning")

FILES = [
    "local-v2",
    "additive-v3",
    "mixed-v4",
    "series-v4",
    "pair-v4",
    "penalized-v4",
    "without-data-v6",
    "posterior-v3",
    "network-v1",
    "tree-v1",
]


class Strict(pickle.Pickler):
    """JAX's arrays would come back in float32, and its devices and programs not at all."""

    def reducer_override(self, item):
        assert not type(item).__module__.startswith(("jax", "zijax.compilation", "zijax.parallel"))
        return NotImplemented


def dumps(item):
    Strict(buffer := io.BytesIO()).dump(item)
    return buffer.getvalue()


@pytest.mark.parametrize("name", FILES)
def test_every_kind_of_result(name):
    result = zj.load(SAVED / f"{name}.zijax")
    again = pickle.loads(dumps(result))
    assert repr(again) == repr(result)
    np.testing.assert_equal(*(np.asarray(getattr(own, "coef", 0)) for own in (again, result)))


@pytest.mark.slow
def test_in_another_process(data):
    fit = zj.fit("y ~ x + site | z", data)
    results = fit, fit.bootstrap(3, seed=1)
    uses = "str(r[0].summary()), r[0].predict(), r[1].se.to_numpy()"
    expected = eval(uses, {"r": results})  # after which they have used their programs
    code = (
        "import pickle, sys; r = pickle.load(sys.stdin.buffer);"
        f"pickle.dump((({uses}), r[0]), sys.stdout.buffer)"
    )
    done = subprocess.run([sys.executable, "-c", code], input=dumps(results), capture_output=True)
    assert not done.returncode, done.stderr.decode()
    found, returned = pickle.loads(done.stdout)
    assert found[0] == expected[0] == returned.summary()
    for ours, original in zip(found[1:], expected[1:], strict=True):
        np.testing.assert_allclose(ours, original, rtol=1e-13)


def test_a_bootstrap_draws_the_same_replicates_again(data):
    boot = zj.fit("y ~ x + site | z", data).bootstrap(3, seed=1)
    again = pickle.loads(dumps(boot))
    np.testing.assert_allclose(again._run(again._plan).coef, boot.draws, rtol=1e-12)
