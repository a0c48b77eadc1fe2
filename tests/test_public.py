"""Every name and argument that was released is still there. public.txt lists them.

Run as a script, this prints the present list.
"""

import enum
import importlib
import inspect
import subprocess
import sys

from paths import TESTS

MODULES = ["zijax", "zijax.core", "zijax.plot", "zijax.bayes", "zijax.sklearn"]
# What the sampler asks of a latent effect, and the like.
HOOKS = {"bind", "hypers", "is_per_row", "levels", "locate", "of", "report", "restored", "stored"}
RESULTS = {
    "Bootstrap",
    "Fit",
    "Means",
    "NetworkFit",
    "Pooled",
    "Posterior",
    "RegressionTable",
    "Study",
    "Tree",
}


def arguments(thing):
    """Positional ones with their places, since a caller may rely on those."""
    if isinstance(thing, enum.EnumType) or not (inspect.isclass(thing) or inspect.isroutine(thing)):
        return []
    try:
        parameters = inspect.signature(thing).parameters.values()
    except ValueError:  # an exception
        return []
    return [
        p.name if p.kind == p.KEYWORD_ONLY else f"{p.name}@{place}"
        for place, p in enumerate(parameters)
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def surface():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            # Results are made by zijax, so their constructors are private.
            is_result = inspect.isclass(thing) and name in RESULTS
            found[path] = [] if is_result else arguments(thing)
            bases = thing.__mro__ if inspect.isclass(thing) else []
            for base in (base for base in bases if base.__module__.startswith("zijax")):
                if base is thing or is_result:
                    own = (member for member in vars(base) if not member.startswith("_"))
                    found |= {f"{path}.{m}": arguments(getattr(thing, m)) for m in set(own) - HOOKS}
    return found


def test_nothing_that_was_released_is_gone():
    found = surface()
    for line in (TESTS / "public.txt").read_text().splitlines():
        path, *released = line.split()
        assert path in found
        assert set(released) <= set(found[path]), path


def test_importing_loads_no_optional_or_slow_library():
    script = "import sys, zijax; zijax.fit, zijax.study; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "zijax.api" in loaded
    slow = {
        "equinox",
        "formulaic",
        "matplotlib",
        "numpyro",
        "optax",
        "polars",
        "scipy",
        "sklearn",
        "tqdm",
    }
    assert not slow & loaded


if __name__ == "__main__":
    print("\n".join(" ".join([path, *own]) for path, own in sorted(surface().items())))
