"""Users' JAX functions of a replicate, as parts of its program."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import jax.numpy as jnp

from zijax.compilation.users_faults import call_users, place_of
from zijax.errors import ModelError, check_choice
from zijax.numerics.module import Module, static
from zijax.numerics.types import Array
from zijax.parallel.programs import Program
from zijax.studies.replicate import Replicate, ReplicateFit


class _WatchedFits(Mapping[str, ReplicateFit]):
    def __init__(self, fits: Mapping[str, ReplicateFit], read: set[str]):
        self.fits, self.read = fits, read

    def __getitem__(self, name: str) -> ReplicateFit:
        check_choice("The compiled analysis", name, self.fits)
        self.read.add(name)
        return self.fits[name]

    def get(self, name: str, default: object = None) -> object:  # type: ignore[override]
        return self[name] if name in self else default  # noqa: SIM401

    def __contains__(self, name: object) -> bool:
        self.read.update(self.fits.keys() & {name})
        return name in self.fits

    def __iter__(self) -> Iterator[str]:
        self.read.update(self.fits)
        return iter(self.fits)

    def __len__(self) -> int:
        return len([*iter(self)])


class ReplicateReader(Module):
    """It gets only the fits that it reads, so that a further analysis does not change it."""

    program: Program
    reads: tuple[str, ...] = static()
    bytes: int = static()
    """Of its result."""

    @classmethod
    def of(
        cls,
        function: Callable[[Replicate], Array],
        shapes: Replicate,
        reads: tuple[str, ...] | None,
    ) -> "ReplicateReader":
        """Without `reads`, it watches which fits the function takes.

        Those of `shapes` are in the user's order, which a tree of arrays would lose.
        """
        read, order, size = set(reads or ()), [*shapes.fits], 0

        def watched(view: Replicate) -> Array:
            nonlocal size
            own = {name: view.fits[name] for name in order if name in view.fits}
            found = function(replace(view, fits=_WatchedFits(own, read)))  # type: ignore[arg-type]
            size = found.size
            return found

        given = (*sorted(order if reads is None else reads),)
        program = Program.of(watched, shapes.with_only(given))
        if (reads := (*sorted(read),)) != given:
            program = Program.of(watched, shapes.with_only(reads))
        return cls(program, reads, 8 * size)

    def __call__(self, view: Replicate) -> Array:
        return self.program(view.with_only(self.reads))


def named_statistics(statistics: object) -> dict[str, Callable]:
    statistics = {} if statistics is None else statistics
    if not isinstance(statistics, Mapping) or not all(
        isinstance(name, str) and callable(function) for name, function in statistics.items()
    ):
        raise ModelError("statistics must map names to functions of a replicate.")
    return dict(statistics)


def statistic_of(name: str, function: Callable, replicate: Replicate) -> Array:
    value = call_users(what := f"The statistic {name!r}", function, replicate)
    try:
        found = jnp.asarray(value, float)
    except (TypeError, ValueError):
        found = jnp.empty(0)
    if found.ndim > 1 or found.size == 0:
        raise ModelError(f"{what} ({place_of(function)}) must return a number or a vector.")
    return found
