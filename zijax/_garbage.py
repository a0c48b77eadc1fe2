"""Keep Python's garbage collector out of work that leaves it nothing to find."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collections_paused() -> Iterator[None]:
    """Importing and tracing make many objects that last, and each collection visits them all."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            if gc.get_count()[0] > 50_000 and not gc.get_freeze_count():
                gc.freeze()  # with the next line, this files them as old without visiting them
                gc.unfreeze()
            gc.enable()
