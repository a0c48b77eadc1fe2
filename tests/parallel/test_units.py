"""Whole groups go to each device. The capability test runs such fits on two real devices."""

import jax
import numpy as np
import pandas as pd
import pytest

import zijax as zj
from zijax.compilation.host import host
from zijax.parallel.devices import Devices
from zijax.parallel.units import in_equal_runs, owners_of
from zijax.problem.arguments import ModelArguments
from zijax.problem.binding import bind
from zijax.problem.specifying import specification_of


@pytest.fixture
def panel(data):
    """Shuffled groups of unequal sizes, with gaps in their times."""
    rng = np.random.default_rng(4)
    g = rng.choice(7, 400, p=np.arange(1, 8) / 28)
    time = pd.Series(rng.integers(1, 3, 400)).groupby(g).cumsum()
    return data.assign(g=g, time=time, h=rng.integers(4, size=400))


def test_the_devices_get_about_as_many_rows():
    units = np.repeat([4, 0, 2, 7, 5], [3, 8, 5, 4, 4])
    owners = owners_of(units, 2)
    assert np.bincount(owners).tolist() == [12, 12]
    assert pd.Series(owners).groupby(units).nunique().max() == 1


@pytest.mark.parametrize("devices", [3, 9])  # nine leave two without a group
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (1 + x | g)", {"quadrature": 3}),
        ("y ~ x + (1 | g/h)", {}),
        ("y ~ x", {"dependence": zj.AR1(), "group": "g", "time": "time"}),
    ],
)
def test_the_shares_add_up_to_the_whole(formula, options, devices, panel):
    problem = bind(specification_of(ModelArguments(formula, **options)), panel)
    rows = in_equal_runs(problem.rows, owners_of(problem.linked_groups, devices), devices)
    model, length = problem.model.for_shares(rows.context), rows.size // devices
    assert model.blocks[0].count < problem.model.blocks[0].count / 2
    coef = np.linspace(0.6, -0.4, rows.width)
    with host():
        whole = problem.model.expansion(problem.rows.prepared_for(model), coef)
        shares = [
            model.expansion(rows.select(slice(at, at + length)).prepared_for(model), coef)
            for at in range(0, rows.size, length)
        ]
    for expected, *terms in zip(whole, *shares, strict=True):
        np.testing.assert_allclose(sum(terms), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ (1 | g) + (1 | h)", {}), ("y ~ x", {"dependence": zj.AR1(), "time": "row"})],
)
def test_rows_that_are_all_linked_are_refused(formula, options, panel, monkeypatch):
    monkeypatch.setattr(Devices, "size", 2)
    with pytest.raises(zj.ModelError, match=r"needs independent groups.*links all its rows"):
        zj.fit(formula, panel.assign(row=np.arange(400)), mesh=jax.devices(), **options)
