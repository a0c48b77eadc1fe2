"""Make a fit with both drivers, and compare them."""

from unittest import mock

import numpy as np

from zijax.inference import driving


def assert_drivers_agree(host, fused):
    assert host.status == fused.status
    if not host.converged:  # where a failed climb stops is a matter of rounding
        return
    np.testing.assert_array_equal(host.undetermined, fused.undetermined)
    np.testing.assert_allclose(host.maximum.loglik, fused.maximum.loglik, rtol=1e-10, atol=1e-7)
    np.testing.assert_allclose(host.maximum.df, fused.maximum.df, atol=1e-5)
    parameters = host.problem.parameters
    known = ~(host.undetermined | parameters.redundant | parameters.fixed)
    if host.cov == "none":
        np.testing.assert_allclose(host.coef[known], fused.coef[known], atol=1e-6)
        return
    gaps = np.abs(host.coef - fused.coef)[known]
    assert np.all(gaps <= 1e-5 * host.se[known] + 1e-12 * np.abs(host.coef[known]))
    np.testing.assert_allclose(host.se[known], fused.se[known], rtol=1e-5)


def by_both_drivers(solve):
    def both(*arguments):
        host = solve(*arguments)
        with mock.patch.object(driving, "HOST_ROWS", 0):
            assert_drivers_agree(host, solve(*arguments))
        return host

    return both
