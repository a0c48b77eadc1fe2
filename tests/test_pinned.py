"""A change of design changes no number. `pinned.py` says what is compared."""

import json

import numpy as np
import pytest
from every_model import draw_data
from paths import REFERENCES
from pinned import ALL_MODELS, quantities, value_of

RELEASED = json.loads((REFERENCES / "pinned.json").read_text())
SLOW = {"betabinomial", "tweedie", "copula", "random slopes", "crossed", "latent AR(1)"}
ESTIMATES = ["status", "coef", "se", "criteria"]
LATENT = {"random effects", "random slopes", "crossed", "latent AR(1)"}
AT_MODES = ["quantile residuals", "frequencies"]
"""The release took these at the effects' modes, which was wrong. See test_warnings.py."""
ADDED = ["influence", "score test"]
"""The release refused these. See test_mixed_checks.py."""

pytestmark = pytest.mark.filterwarnings("ignore::zijax.FitWarning")


def assert_as_released(name, chosen):
    found = quantities(ALL_MODELS[name], draw_data())
    assert found.keys() == RELEASED[name].keys()
    for key in chosen:
        value, released = value_of(found[key]), RELEASED[name][key]
        if isinstance(released, str):
            assert value == released, key
        else:
            # The release averaged over the main predictor only within four standard errors.
            rtol = 3e-5 if key == "response interval" else 1e-6
            if key == "coef" and RELEASED[name]["status"] != "converged":
                # One that diverges has no error, and rounding decides where it stops.
                diverged = np.isnan(RELEASED[name]["se"])
                np.testing.assert_allclose(value, released, 1e-4, atol=1e-8, err_msg=key)
                value, released = np.asarray(value)[~diverged], np.asarray(released)[~diverged]
            np.testing.assert_allclose(value, released, rtol, atol=1e-8, err_msg=key)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in SLOW)) for n in RELEASED]
)
def test_the_estimates_are_those_of_the_release(name):
    assert_as_released(name, ESTIMATES)


@pytest.mark.slow
@pytest.mark.parametrize("name", RELEASED)
def test_so_is_all_that_follows_them(name):
    corrected = AT_MODES + ADDED if name in LATENT else []
    assert_as_released(name, [key for key in RELEASED[name] if key not in ESTIMATES + corrected])
