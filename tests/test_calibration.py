"""Each test's size and each interval's coverage, on the benchmark's seeded designs."""

import runpy

import pytest
from paths import ROOT
from scipy import stats

from zijax.inference import driving

CALIBRATION = runpy.run_path(str(ROOT / "benchmarks/calibration.py"))
REPLICATES = 150


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("design", CALIBRATION["DESIGNS"], ids=lambda design: design.__name__)
def test_errors_come_at_their_nominal_rate(design, monkeypatch):
    # Each bootstrap is short, but there are so many that one fused program repays its compilation.
    monkeypatch.setattr(driving, "HOST_BATCH_ROWS", 0)
    monkeypatch.setattr(driving, "MOST_ROWS", {})
    rates = CALIBRATION["error_rates"](design, REPLICATES)
    least, most = stats.binom.ppf([0.001, 0.9995], REPLICATES, 0.05) / REPLICATES
    if (name := "the same by ½χ²₀ + ½χ²₁*") in rates:
        assert rates.pop(name) > most
        del rates["LRT, Poisson in ZIP with a covariate*"]  # too high, and then it warns
    assert rates.max() <= most, rates
    exact = rates[~rates.index.str.endswith("*")]
    assert exact.min() >= least, rates
    if len(exact) > 5:
        assert 0.03 < exact.mean() < 0.07
