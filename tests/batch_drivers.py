"""Make bootstraps and studies take one driver, whatever their size."""

from contextlib import contextmanager
from unittest import mock

from zijax.inference import driving
from zijax.parallel import batches


@contextmanager
def fused_batches():
    """For a block, or as the decorator of a test."""
    with mock.patch.object(driving, "HOST_BATCH_ROWS", 0):
        yield


@contextmanager
def bound_to_host():
    """As if every model needed the host. A fused batch would fail."""
    with (
        fused_batches(),
        mock.patch.object(driving, "needs_host", lambda problem: True),
        mock.patch.object(batches, "_compiled", None),
    ):
        yield
