"""The root of a user's structure, as JAX traced it when the model first met its data.

A model runs that trace and never the code again. So a variable that changes later can neither
reach a finished fit, nor leave a new one with an old program.
"""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Inexact

from zijax.compilation.host import fused
from zijax.compilation.jit import unoptimized_jit
from zijax.compilation.users_code import trace_text, traced_anew
from zijax.errors import ModelError
from zijax.features.mixed.structures.base import Parameters, Root
from zijax.numerics.types import Array
from zijax.results.archive import Stored, WrongFamily

Matrix = Float[Array, "size columns"]
Slopes = Inexact[Array, "effects standardized parameters"]


class _Written(Protocol):
    def parameters(self, size: int) -> Mapping[str, float]: ...


def _cholesky(matrix: Matrix) -> Matrix:
    """Without LAPACK, which a batch must not reach, and with derivatives of every order."""
    places = jnp.arange(len(matrix))

    def eliminate(left: Array, k: Array) -> tuple[Array, Array]:
        column = jnp.where(places >= k, left[k] * lax.rsqrt(left[k, k]), 0)
        return left - column * column[:, None], column

    return lax.scan(eliminate, (matrix + matrix.T) / 2, places)[1].T


@partial(unoptimized_jit, static_argnums=0)
def _expanded(traced: "TracedRoot", point: Array, step: Array) -> tuple[Matrix, tuple, tuple]:
    """The user's matrix; the root and its slopes; and their derivatives along the step."""
    slopes = jax.jacfwd(traced.root)
    values, changes = jax.jvp(lambda at: (traced.root(at), slopes(at)), (point,), (step,))
    return traced.matrix(point), values, changes


@dataclass(frozen=True, eq=False)
class TracedRoot:
    """It is known by its `digest`."""

    source: "Tracings" = field(repr=False)
    size: int
    rank: int
    names: tuple[str, ...]
    start: tuple[float, ...]
    digest: str
    matrix: Callable[[Parameters], Matrix] = field(repr=False)
    _last: dict = field(default_factory=dict, repr=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedRoot) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __reduce__(self) -> tuple[Callable, tuple]:
        return Tracings.of_size, (self.source, self.size)

    def root(self, parameters: Parameters) -> Root:
        """For a fused program."""
        matrix = self.matrix(parameters)
        return matrix if self.source.method == "root" else _cholesky(matrix)

    def evaluated(self, parameters: Parameters) -> tuple[np.ndarray, tuple, tuple]:
        arrays = (np.array(own, float) for own in (parameters.real, parameters.imag))
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, _expanded(self, *arrays))

    def with_slopes(self, parameters: Parameters) -> tuple[Root, Slopes]:
        """On the host. A Hessian asks for the same point once for each coefficient."""
        key, found = self._last.get("point", (None, None))
        if key != (new := np.asarray(parameters, complex).tobytes()):
            self._last["point"] = new, (found := self.evaluated(parameters)[1:])
        (root, slopes), steps = found
        if not np.iscomplexobj(parameters):
            return root, slopes
        return root + 1j * steps[0], slopes + 1j * steps[1]

    @property
    def near_start(self) -> Float[np.ndarray, " parameters"]:
        """A point without the symmetries that a start tends to have."""
        return np.array(self.start) + np.cos(1 + np.arange(len(self.start))) / 8

    def check_values(self, subject: str) -> None:
        matrix, (root, slopes), _ = self.evaluated(np.array(self.start))
        where = f"at its starting values, {dict(zip(self.names, self.start, strict=True))}"
        if not np.isfinite(matrix).all():
            raise ModelError(f"{subject} is not finite {where}.")
        if self.source.method == "covariance":
            if not np.allclose(matrix, matrix.T, 1e-9, 1e-12 * np.abs(matrix).max()):
                raise ModelError(f"{subject} is not symmetric {where}. Is it a root()?")
            if not np.all(np.diagonal(root) ** 2 > 1e-12 * np.diagonal(matrix)):
                raise ModelError(
                    f"{subject} is not positive definite {where}: its least eigenvalue is "
                    f"{np.linalg.eigvalsh(matrix)[0]:.3g}. Mend it or its start. For a singular "
                    "matrix, write root() instead."
                )
        elif not np.abs(matrix).max(axis=0).all():
            raise ModelError(
                f"{subject} has a column of zeros {where}, where the likelihood has no slope to "
                "follow. Choose another start."
            )
        if (bad := ~np.isfinite(slopes).all(axis=(0, 1))).any():
            raise ModelError(
                f"{subject} has no finite derivative by {self.names[np.argmax(bad)]!r} {where}. "
                "Look for a root or a power at zero."
            )

    def check(self) -> Stored:
        """What tells it from another structure. The keys are the file format."""
        points = np.array(
            [self.start, self.near_start, 8 * self.near_start - 7 * np.array(self.start)]
        )
        roots = np.array([self.evaluated(point)[1][0] for point in points])
        listed = np.where(np.isfinite(roots), roots.astype(object), np.array(None)).tolist()
        return {"names": [*self.names], "points": points.tolist(), "roots": listed}

    def agrees_with(self, check: Stored) -> bool:
        """It may start elsewhere."""
        points, known = (np.array(check[key], float) for key in ("points", "roots"))
        if [*self.names] != check["names"] or known.shape[1:] != (self.size, self.rank):
            return False
        roots = np.array([self.evaluated(point)[1][0] for point in points])
        roots = np.where(np.isfinite(roots), roots, np.nan)
        own, stored = (v @ v.swapaxes(1, 2) for v in (roots, known))
        scale = np.abs(np.nan_to_num(stored)).max()
        return np.allclose(own, stored, 1e-8, 1e-12 * scale, equal_nan=True)


class Tracings:
    """Those of one structure of one model, by the number of effects."""

    def __init__(self, name: str, given: _Written, written: list[str], checks: Stored | None):
        """`written` are its methods that give a matrix. `checks` are those of an earlier fit."""
        if len(written) != 1:
            raise ModelError(
                f"The structure {name!r} must define just one of covariance() and root(), and "
                f"{type(given).__name__} has {'both' if written else 'neither'}."
            )
        self.name, self.given, self.method = name, given, written[0]
        self.checks, self._traced = dict(checks or {}), dict[int, TracedRoot]()

    def __reduce__(self) -> tuple[type, tuple]:
        return Tracings, (self.name, self.given, [self.method], self.checks)

    def of_size(self, size: int) -> TracedRoot:
        if size not in self._traced:
            traced = self._trace(size)
            if str(size) not in self.checks:
                traced.check_values(self._subject)
                self.checks[str(size)] = traced.check()
            elif not traced.agrees_with(self.checks[str(size)]):
                raise WrongFamily(
                    f"The structure {self.name!r} is not the one fitted: it has other parameters, "
                    "or gives other covariances."
                )
            self._traced[size] = traced
        return self._traced[size]

    @property
    def _subject(self) -> str:
        return f"The {self.method}() of the structure {self.name!r}"

    def _start(self, size: int) -> dict[str, float]:
        found = self.given.parameters(size)
        if not (
            isinstance(found, Mapping)
            and found
            and all(isinstance(name, str) and name.isidentifier() for name in found)
            and all(isinstance(v, Real | jax.Array) and np.ndim(v) == 0 for v in found.values())
            and np.isfinite([*found.values()]).all()
        ):
            raise ModelError(
                f"The parameters() of the structure {self.name!r} must map one or more plain names "
                f"to finite starting values, such as {{'log_sd': 0.0}}, and not be {found!r}."
            )
        return {name: float(value) for name, value in found.items()}

    def _trace(self, size: int) -> TracedRoot:
        from jax.extend.core import jaxpr_as_fun

        start = self._start(size)

        def written(point: Parameters) -> Matrix:
            found = getattr(self.given, self.method)(dict(zip(start, point, strict=True)), size)
            if not isinstance(found, jax.Array | np.ndarray | list | tuple):
                raise ModelError(f"{self._subject} must return a matrix, and not {found!r}.")
            return jnp.array(found, float)

        with jax.enable_x64(True), fused():
            try:
                with traced_anew():
                    program = jax.make_jaxpr(written)(point := np.array([*start.values()]))
            except jax.errors.JAXTypeError as error:
                raise ModelError(
                    f"{self._subject} must use jax.numpy on its parameters, and not NumPy, math or "
                    "Python's `if`."
                ) from error
            shape, is_root = program.out_avals[0].shape, self.method == "root"
            if shape not in ([(size, k + 1) for k in range(size)] if is_root else [(size, size)]):
                wanted = f"{size} rows and 1 to {size} columns" if is_root else f"{size} × {size}"
                raise ModelError(
                    f"{self._subject} has the shape {shape}. Its term has {size} effect(s), so it "
                    f"must have {wanted}{'' if is_root else ' entries'}."
                )
            run = jaxpr_as_fun(program.replace(consts=[np.array(own) for own in program.consts]))

            def matrix(parameters: Parameters) -> Matrix:
                return run(parameters)[0]

            # Its slopes run any rules of its own for derivatives.
            text = (
                f"{self.method} {start} {trace_text(lambda x: jax.jvp(matrix, (x,), (x,)), point)}"
            )
        digest = hashlib.sha256(text.encode()).hexdigest()
        return TracedRoot(self, size, shape[1], (*start,), (*start.values(),), digest, matrix)
