"""Networks and trees come back from their files, with or without their data."""

import json
import pickle

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from archives import found_in
from paths import SAVED

import zijax as zj
from zijax.learning.networks import NetworkFit

REPORTED = json.loads((SAVED / "reported-v6.json").read_text())


class Ridge(eqx.Module):
    weights: jax.Array
    power: int = 2

    def __call__(self, inputs):
        return (self.weights @ inputs) ** self.power


@pytest.mark.parametrize("kind", ["network", "tree"])
def test_with_and_without_the_data(kind, data, tmp_path):
    """The files were fitted to the first 200 rows, and the reports are of those fits."""
    whole, path = zj.load(SAVED / f"{kind}-v1.zijax"), tmp_path / "file"
    np.testing.assert_allclose(whole.predict()[:5], REPORTED[kind]["predictions"])
    for keeps_data in (True, False):
        whole.save(path, data=keeps_data)
        loaded = pickle.loads(pickle.dumps(zj.load(path)))
        assert len(found_in(path, data[["x", "z"]].to_numpy())) == 400 * keeps_data
        assert repr(loaded) == REPORTED[kind]["repr"] and loaded.seed == whole.seed
        np.testing.assert_array_equal(loaded.predict(data), whole.predict(data))
        assert loaded.log_score(data) == whole.log_score(data)
        table = "history" if kind == "network" else "pruning"
        pd.testing.assert_frame_equal(getattr(loaded, table), getattr(whole, table))
    with pytest.raises(zj.ModelError, match="saved without its data"):
        loaded.predict()


def test_a_module_of_the_users_is_passed_again(data, tmp_path):
    usual, path = zj.load(SAVED / "network-v1.zijax"), tmp_path / "file"
    with jax.enable_x64(True):
        modules = {"zero": Ridge(jax.device_put(np.array([0.1, 0.2, 1 / 3])))}
    fit = NetworkFit(usual._fitted, modules, usual._scales, usual.history, True, 1)
    fit.save(path)

    def loaded(module, part="zero"):
        return zj.load(path, networks={part: zj.Network("~ z + site", module)})

    with pytest.raises(zj.ModelError, match="your own Ridge, and files hold no code"):
        zj.load(path)
    with pytest.raises(zj.ModelError, match="other shapes"):
        loaded(Ridge(np.zeros(2)))
    with pytest.raises(zj.ModelError, match="other outputs"):
        loaded(Ridge(np.zeros(3), power=1))
    with pytest.raises(zj.ModelError, match="no network in the part 'main'"):
        loaded(Ridge(np.zeros(3)), "main")
    for same in (
        loaded(Ridge(np.zeros(3))),
        loaded(lambda inputs, key: Ridge(jax.random.normal(key, (inputs,)))),
        pickle.loads(pickle.dumps(fit)),
    ):
        np.testing.assert_array_equal(same.predict(data), fit.predict(data))


def test_a_leaf_of_one_row_needs_the_data(tmp_path):
    tree = zj.load(SAVED / "tree-v1.zijax")
    tree._branches[-1] = tree._branches[-1]._replace(size=1)
    with pytest.raises(zj.DataError, match="Raise min_leaf"):
        tree.save(tmp_path / "file", data=False)
