"""Rows that the host knows by a sample, and by the sums that a feed takes over them all."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self, cast

import jax
from jaxtyping import PyTree

from zijax.models.rows import Rows, Tree
from zijax.numerics.module import static
from zijax.numerics.types import Array


class RowSum(NamedTuple):
    """`of_block(block, *arguments)`, added over all the rows after some changes to them."""

    of_block: Callable[..., PyTree]
    changes: tuple
    change_arguments: tuple
    arguments: tuple


class Summing(Protocol):
    """What `StreamedRows` asks of a feed."""

    @property
    def weight(self) -> float:
        """Of all the rows."""

    def totals(self, sums: Sequence[RowSum]) -> list[PyTree]: ...


def changed(changes: tuple, rows: Rows, arguments: tuple) -> Rows:
    for change, own in zip(changes, arguments, strict=True):
        rows = change(rows, *own)
    return rows


class StreamedRows(Rows):
    """Its arrays are the sample's, which serve for starts and scales. Its sums are the data's.

    The host drives the solver's loops around it.
    """

    feed: Summing = static(kw_only=True)
    changes: tuple = static(default=())
    change_arguments: tuple = ()

    @classmethod
    def of(
        cls, sample: Rows, feed: Summing, changes: tuple = (), change_arguments: tuple = ()
    ) -> Self:
        return cls(
            sample.response,
            sample.weights,
            sample.designs,
            sample.offsets,
            feed=feed,
            changes=changes,
            change_arguments=change_arguments,
        )

    @property
    def sample(self) -> Rows:
        return Rows(self.response, self.weights, self.designs, self.offsets)

    @property
    def weight(self) -> Array:
        return cast(Array, self.feed.weight)  # a Python float leaves float32 sums as they are

    def mapped(self, change: Callable[..., Rows], *arguments: object) -> Rows:
        sample = change(self.sample, *arguments)
        changes, own = (*self.changes, change), (*self.change_arguments, arguments)
        return self.of(sample, self.feed, changes=changes, change_arguments=own)

    def first_mapped(self, change: Callable[[Rows], Rows]) -> Self:
        """With a change before the others, which only the sums see."""
        changes, own = (change, *self.changes), ((), *self.change_arguments)
        return dataclasses.replace(self, changes=changes, change_arguments=own)

    def total(self, of_block: Callable[..., Tree], *arguments: object) -> Tree:
        own, arguments = jax.device_get((self.change_arguments, arguments))
        return self.feed.totals([RowSum(of_block, self.changes, own, arguments)])[0]
