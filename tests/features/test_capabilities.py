"""Every cell of docs/capabilities.md is run, and must work or refuse as the table says."""

import json
import os
import subprocess
import sys

import capabilities
import jax
import pytest
from every_model import MODELS, draw_data
from operations import OPERATIONS, Trial, outcome
from paths import ROOT, TESTS

from zijax.problem.arguments import ModelArguments
from zijax.problem.binding import bind
from zijax.problem.operations import operations
from zijax.problem.specifying import named_families, specification_of

TABLE = capabilities.written()
OPTIMIZED = {("cmp_mean", "Bayes"), ("copula", "Bayes")}
"""The cells that run much longer than they compile."""

SHARDING = """
import json, sys, warnings
import conftest  # for its settings
from drivers import assert_drivers_agree
from operations import MODELS, Trial, outcome, sharding
warnings.simplefilter("ignore")
Trial.assert_same = lambda self, fused: assert_drivers_agree(self.fit._fitted, fused._fitted)
print(json.dumps({name: outcome(sharding, Trial(MODELS[name], ".")) for name in sys.argv[1:]}))
"""


def test_the_table_has_every_model_and_no_fault():
    assert set(named_families()) <= TABLE.keys() == MODELS.keys()
    assert {cell[0] for row in TABLE.values() for cell in row.values()} == {"works", "refuses"}


ASKED = {
    "weights": "WEIGHTS",
    "clusters": "CLUSTERS",
    "EM": "OTHER_METHODS",
    "predict": "PREDICTION",
    "residuals": "RESIDUALS",
    "simulate": "SIMULATION",
    "bootstrap": "BOOTSTRAP",
    "study": "STUDY",
    "Wald test": "ERRORS",
    "ratio test": "ERRORS LIKELIHOOD_COMPARISON",
    "save": "SAVING",
    "streaming": "STREAMING",
    "sharding": "MESH SHARDING",
    "Bayes": "BAYES",
    "fit": "",
}
"""The operations that each column of the table needs."""


@pytest.mark.parametrize("name", MODELS)
def test_the_table_is_what_the_features_declare(name):
    formula, options = MODELS[name]
    specification = specification_of(ModelArguments.among(options, formula=formula))
    features = bind(specification, draw_data()).features
    declared = {key: all(map(features.allow, operations(ASKED[key]))) for key in OPERATIONS}
    assert declared == {key: cell[0] == "works" for key, cell in TABLE[name].items()}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zijax.FitWarning")
@pytest.mark.parametrize("name", MODELS)
def test_a_row_of_the_table(name, tmp_path):
    trial, others = Trial(MODELS[name], tmp_path), OPERATIONS.keys() - {"sharding"}
    found = {}
    for key in sorted(others):
        jax.config.update("jax_disable_most_optimizations", (name, key) not in OPTIMIZED)
        found[key] = list(outcome(OPERATIONS[key], trial))
    assert found == {key: TABLE[name][key] for key in others}


@pytest.mark.slow
@pytest.mark.parametrize("share", range(3))
def test_the_column_that_needs_two_devices(share):
    """A sharded fit is a fused one, so this also holds the two drivers to each other."""
    names, folders = list(MODELS)[share::3], os.pathsep.join(map(str, [ROOT, TESTS]))
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    printed = subprocess.check_output(
        [sys.executable, "-c", SHARDING, *names],
        env=os.environ | settings | {"PYTHONPATH": folders},
        cwd=capabilities.harness.HERE,
    )
    assert json.loads(printed) == {name: TABLE[name]["sharding"] for name in names}
