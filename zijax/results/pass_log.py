"""The checkpoint of a streamed job: a folder with the sums that each pass over the rows gave.

`job.zijax` says whose they are, and each `pass-N.zijax` is written once, whole or not at all. The
keys below are the file format: renaming one is a new version.
"""

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from zijax.errors import ModelError, warn
from zijax.formula.columns import Numbers
from zijax.parallel.devices import Devices
from zijax.parallel.seeds import resolve_seed
from zijax.problem.problem import Problem
from zijax.results import archive
from zijax.results.archive import Stored
from zijax.results.stored_problem import family_check
from zijax.streaming.lockstep import Answer, Question
from zijax.streaming.sources import Source

JOB_KIND = "zijax streamed job"
PASS_KIND = "zijax streamed pass"
VERSION = 1

_JOB = "job.zijax"
_PASS = re.compile(r"pass-(\d+)\.zijax")
_SAME_POINT = 1e-11
"""Another processor rounds a start in its own way, and its steps stay this close."""

_Key = tuple[int, int]
"""A lane and its step."""


class _Entry(NamedTuple):
    name: str
    numbers: Numbers
    answer: Answer

    def answers(self, question: Question) -> bool:
        return (self.name, self.numbers.shape) == (question.name, question.numbers.shape) and (
            np.allclose(self.numbers, question.numbers, _SAME_POINT, _SAME_POINT, equal_nan=True)
        )


def _read_pass(content: Stored, _: int) -> dict[_Key, _Entry]:
    found, arguments, sums = {}, content["arguments"], content["sums"]
    for stored in content["entries"]:
        answer = []
        for shape, kind in stored["leaves"]:
            leaf, sums = np.split(sums, [np.prod(shape, dtype=int)])
            answer.append(leaf.reshape(shape).astype(kind))
        numbers, arguments = np.split(arguments, [stored["count"]])
        found[int(stored["lane"]), int(stored["step"])] = _Entry(stored["name"], numbers, answer)
    return found


@dataclass
class PassLog:
    """Only the first process touches the folder, so the others need not see it."""

    folder: Path
    devices: Devices
    _files: dict[_Key, int] = field(default_factory=dict)
    """The number of the latest pass that holds each entry."""
    _last: int = 0
    _has_warned: bool = False

    def _path(self, number: int) -> Path:
        return self.folder / f"pass-{number:06d}.zijax"

    def _read(self, number: int) -> dict[_Key, _Entry]:
        return archive.read(self._path(number), PASS_KIND, VERSION, _read_pass)

    def scan(self) -> None:
        names = (_PASS.fullmatch(path.name) for path in self.folder.iterdir())
        for self._last in sorted(int(match[1]) for match in names if match):
            self._files |= dict.fromkeys(self._read(self._last), self._last)

    def _recall(self, questions: Sequence[Question]) -> list[Answer | None]:
        keys = {question[:2] for question in questions}
        entries: dict[_Key, _Entry] = {}
        for number in sorted({self._files[key] for key in keys if key in self._files}):
            entries |= {key: entry for key, entry in self._read(number).items() if key in keys}
        found = [(entries.get(question[:2]), question) for question in questions]
        answers = [own.answer if own and own.answers(asked) else None for own, asked in found]
        if not self._has_warned and sum(own is not None for own in answers) < len(entries):
            self._has_warned = True
            warn(
                f"This run takes other steps than the checkpoint {str(self.folder)!r} holds, as "
                "after a change of start=, of another option or of release. Those are taken anew."
            )
        return answers

    def recall(self, questions: Sequence[Question]) -> list[Answer | None]:
        return self.devices.together(lambda: [] if self.devices.rank else self._recall(questions))[
            0
        ]

    def _record(self, questions: Sequence[Question], answers: Sequence[Answer]) -> None:
        pairs = list(zip(questions, answers, strict=True))
        listed = [
            {
                "lane": question.lane,
                "step": question.step,
                "name": question.name,
                "count": len(question.numbers),
                "leaves": [[leaf.shape, leaf.dtype.name] for leaf in answer],
            }
            for question, answer in pairs
        ]
        content = {
            "entries": listed,
            "arguments": np.concatenate([question.numbers for question in questions]),
            "sums": np.concatenate([leaf.ravel() for own in answers for leaf in own], dtype=float),
        }
        self._last += 1
        archive.write(self._path(self._last), PASS_KIND, VERSION, content)
        self._files |= {question[:2]: self._last for question in questions}

    def record(self, questions: Sequence[Question], answers: Sequence[Answer]) -> None:
        self.devices.together(
            lambda: None if self.devices.rank else self._record(questions, answers)
        )


def _design_check(problem: Problem) -> Numbers:
    """Sums over the sample, which change with a user's function or with the columns' scaling."""
    rows = problem.rows.select(slice(problem.size))
    marks = np.cos(np.arange(rows.size)) / rows.size
    leaves = [np.atleast_2d(leaf) for leaf in jax.tree.leaves((rows.designs, rows.offsets))]
    return np.hstack([np.empty(0), *(leaf @ marks for leaf in leaves)])


def _description(problem: Problem, job: Mapping[str, object]) -> Stored:
    assert problem.streamed is not None and problem.streamed.identity is not None
    specification, identity = problem.specification, problem.streamed.identity
    model = {
        "formulas": [specification.response, specification.formulas],
        "family": specification.title,
        "weights": problem.weights_name,
        "cluster": problem.cluster_name,
    }
    return {
        "settings": json.loads(json.dumps({**job, **model})),
        "digests": [identity.digest, identity.placed_digest],
        "check": np.r_[family_check(problem), _design_check(problem)],
    }


def _difference(stored: Stored, wanted: Stored) -> str | None:
    for name, value in wanted["settings"].items():
        if (before := stored["settings"].get(name)) != value:
            return f"another job or model: its {name} is {before!r}, and here it is {value!r}"
    if stored["digests"] != wanted["digests"]:
        return "other data: their rows differ, or lie in another order or in other files"
    if stored["check"].shape != wanted["check"].shape or not np.allclose(
        stored["check"], wanted["check"], 1e-8, 1e-10, equal_nan=True
    ):
        return "another model: its family, its link or a term gives other values"
    if wanted["seed"] not in (None, stored["seed"]):
        return f"the seed {stored['seed']}"
    return None


class PassCheckpoint(NamedTuple):
    folder: Path
    devices: Devices

    def _open(self, log: PassLog, wanted: Stored) -> int:
        """Gives the seed."""
        if not (path := self.folder / _JOB).exists():
            self.folder.mkdir(exist_ok=True)
            seed = resolve_seed(wanted["seed"])
            archive.write(path, JOB_KIND, VERSION, wanted | {"seed": seed})
            return seed
        why, seed = archive.read(
            path, JOB_KIND, VERSION, lambda own, _: (_difference(own, wanted), int(own["seed"]))
        )
        if why is not None:
            raise ModelError(
                f"The checkpoint {str(self.folder)!r} is of {why}. Delete it, or name another."
            )
        log.scan()
        return seed

    def open(
        self, problem: Problem, job: Mapping[str, object], seed: int | None = None
    ) -> tuple[PassLog, int]:
        log, wanted = (
            PassLog(self.folder, self.devices),
            _description(problem, job) | {"seed": seed},
        )
        return log, self.devices.together(lambda: self.devices.rank or self._open(log, wanted))[0]


def _require_usable(folder: Path, source: Source) -> None:
    name = repr(str(folder))
    if source.would_read(folder / _JOB):
        raise ModelError(f"The checkpoint {name} would be read as data. Keep it elsewhere.")
    if not folder.parent.is_dir():
        raise FileNotFoundError(f"Cannot make the checkpoint {name}: its parent does not exist.")
    if folder.is_file() or (
        folder.is_dir()
        and not (folder / _JOB).exists()
        and any(not path.name.startswith(".") for path in folder.iterdir())
    ):
        raise ModelError(f"{name} exists, and is no checkpoint of a streamed job. It is untouched.")


def checkpoint_at(path: object, source: Source, devices: Devices) -> PassCheckpoint | None:
    """A path that cannot serve is refused now, and not after the first pass."""
    if path is None:
        return None
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"checkpoint must be the path of a folder, not {path!r}.")
    folder = Path(path).expanduser().absolute()
    devices.together(lambda: None if devices.rank else _require_usable(folder, source))
    return PassCheckpoint(folder, devices)
