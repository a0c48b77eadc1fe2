"""Shares of a study that run as separate jobs, and are then merged."""

import os
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from zijax.errors import FileFormatError, ModelError, check_flag, check_integer, warn
from zijax.studies.agreement import has_functions_of, lacking
from zijax.studies.checkpoint import Checkpoint
from zijax.studies.record import Record, Shard, by_pattern
from zijax.studies.results import Study
from zijax.studies.troubles import troubles_of

ShardLike = Study | str | os.PathLike


def read_shard(given: object, replicates: int, seed: int | None, mcse: object) -> Shard | None:
    if given is None:
        return None
    if not (isinstance(given, tuple | list) and len(given) == 2):
        raise ModelError("shard must be (i, k): the i-th of k shards, counted from 0.")
    number, count = check_integer("The shard", given[0], 0), check_integer("The shards", given[1])
    if number >= count:
        raise ModelError(
            f"The {count} shards are numbered 0 to {count - 1}, so there is no {number}."
        )
    if count > replicates:
        raise ModelError(f"{replicates:,} replicates cannot be divided among {count:,} shards.")
    if seed is None:
        raise ModelError("All shards must have the same seed, so shard= needs seed=.")
    if mcse is not None:
        raise ModelError(
            "mcse= needs all the replicates to decide when to stop, and a shard has some."
        )
    return number, count


def folder_of(checkpoint: Checkpoint, shard: Shard | None) -> Checkpoint:
    if shard is None and not checkpoint.exists and checkpoint.shards:
        raise ModelError(
            f"The checkpoint {checkpoint.name} holds shards. To go on from them without shard=, "
            "first call merge_shards(folder).save(folder)."
        )
    return checkpoint.for_shard(shard)


def _opened(given: ShardLike, number: int, faults: list[str]) -> list[tuple[str, Record]]:
    if isinstance(given, Study):
        return [(f"the study at place {number}", given._record)]
    if not (folder := Checkpoint(given)).folder.is_dir():
        faults.append(f"The folder {folder.name} does not exist.")
        return []
    found = []
    for own in folder.shards or [folder]:
        try:
            found.append((own.name, own.read()))
        except FileFormatError as error:
            faults.append(str(error))
    return found


def _difference(one: Record, other: Record) -> str | None:
    assert one.shard and other.shard
    if one.shard[1] != other.shard[1]:
        return f"it is one of {other.shard[1]} shards, and not of {one.shard[1]}"
    other = replace(other, cells=[replace(cell, shard=one.shard) for cell in other.cells])
    if reason := lacking(other, one) or lacking(one, other):
        return reason
    if one.design != other.design:
        return "they have their cells or analyses in another order"
    if [cell.count for cell in one.cells] != [cell.count for cell in other.cells]:
        return "they differ in their number of replicates"
    if not has_functions_of(one, other):
        same = one.code["versions"] == other.code["versions"]
        return (
            f"they differ in their {'functions or tables' if same else 'versions of zijax or JAX'}"
        )
    pairs = zip(one.cells, other.cells, strict=True)
    if not all(np.allclose(a.targets, b.targets, 1e-8, equal_nan=True) for a, b in pairs):
        return "they differ in the true values of their estimands"
    return None


def _usual(shards: list[tuple[str, Record]]) -> tuple[str, Record]:
    """One of the design that most have, so that the stray one is named."""
    kinds: list[list[tuple[str, Record]]] = []
    for shard in shards:
        alike = next((own for own in kinds if not _difference(own[0][1], shard[1])), None)
        kinds.append([shard]) if alike is None else alike.append(shard)
    return max(kinds, key=len)[0]


def _joined(shards: list[Record]) -> Record:
    merged = Record(shards[0].design, shards[0].code)
    for cells in zip(*(own.cells for own in shards), strict=True):
        first = cells[0]
        cell = merged.new_cell(first.size, first.point, first.count, first.count, None)
        cell.truths, cell.targets = first.truths, first.targets
        for own in cells:
            for indices, units in by_pattern(own.has):
                cell.add(indices, own.piece(indices, units))
    return merged


def merge_shards(shards: ShardLike | Iterable[ShardLike], *, partial: bool = False) -> Study:
    """Join the shards of a study into the results that one run would have given.

    Args:
        shards: the `checkpoint` folder that they all had; or a list of folders or of results.
        partial: whether to go on, with a warning, if some are missing or unfinished.

    Raises:
        ModelError: it names each shard that is missing, unfinished, doubled or of another design.
    """
    check_flag("partial", partial)
    given = (
        [shards] if isinstance(shards, ShardLike) or not isinstance(shards, Iterable) else [*shards]
    )
    faults: list[str] = []
    opened = [own for number, one in enumerate(given) for own in _opened(one, number, faults)]
    faults += [f"{name} is a whole study, and no shard." for name, own in opened if not own.shard]
    if not (opened := [(name, own) for name, own in opened if own.shard]):
        raise ModelError(" ".join(["There is no shard to merge.", *faults]))
    (usual_name, usual), named, gaps = _usual(opened), defaultdict(list), []
    for name, own in opened:
        assert own.shard is not None
        if reason := _difference(usual, own):
            faults.append(
                f"Shard {own.shard[0]} ({name}) is of another design than {usual_name}: {reason}."
            )
            continue
        named[own.shard[0]].append(name)
        if own.finished < own.wanted:
            gaps.append(
                f"Shard {own.shard[0]} ({name}) has {own.finished:,} of {own.wanted:,} replicates."
            )
    faults += [f"Shard {k} is doubled: {' and '.join(v)}." for k, v in named.items() if v[1:]]
    assert usual.shard is not None
    if absent := [str(k) for k in range(usual.shard[1]) if k not in named]:
        gaps.insert(0, f"Of the {usual.shard[1]} shards, these are missing: {', '.join(absent)}.")
    if faults or (gaps and not partial):
        raise ModelError(" ".join(["The shards cannot be merged.", *faults, *gaps]))
    merged = _joined([own for _, own in opened])
    for note in [" ".join(gaps)] * bool(gaps) + [*troubles_of(merged, None)][bool(gaps) :]:
        warn(note)
    sources = next((own._sources for own in given if isinstance(own, Study)), None)
    return Study(merged, sources)
