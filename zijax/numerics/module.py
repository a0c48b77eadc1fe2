"""The base of families, rows and solvers: a frozen dataclass that JAX takes as a tree of arrays.

Equinox's module does the same. But importing it takes a tenth of a whole short analysis, and it
wraps each method anew on each use. Fields made by `equinox.field` work here too.
"""

import dataclasses
import operator
from abc import ABC
from collections.abc import Callable, Iterable
from functools import wraps
from typing import TYPE_CHECKING, Any, ClassVar, dataclass_transform

import jax
import numpy as np
from jaxtyping import PyTree

_being_built: set[int] = set()


def static(**options: Any) -> Any:
    """A field that is part of the tree's structure, so that a new value is compiled anew."""
    return dataclasses.field(metadata={"static": True}, **options)


def _building(initialize: Callable[..., None]) -> Callable[..., None]:
    """Lets it assign the fields, and then converts and checks them as Equinox would."""

    @wraps(initialize)
    def __init__(self: "Module", *arguments: object, **options: object) -> None:
        if id(self) in _being_built:  # a subclass is calling its base
            return initialize(self, *arguments, **options)
        _being_built.add(id(self))
        try:
            initialize(self, *arguments, **options)
            for name, field in self.__dataclass_fields__.items():
                if convert := field.metadata.get("converter"):
                    setattr(self, name, convert(getattr(self, name)))
        finally:
            _being_built.discard(id(self))
        for base in type(self).__mro__:
            if check := vars(base).get("__check_init__"):
                check(self)
        return None

    return __init__


def _register(cls: type["Module"]) -> None:
    fields = dataclasses.fields(cls)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    moving = [field.name for field in fields if field.name not in fixed]

    def flatten(self: "Module") -> tuple[list[PyTree], tuple]:
        return [getattr(self, name) for name in moving], (*(getattr(self, n) for n in fixed),)

    def flatten_with_keys(self: "Module") -> tuple[list[tuple], tuple]:
        children, structure = flatten(self)
        return [*zip(map(jax.tree_util.GetAttrKey, moving), children, strict=True)], structure

    def unflatten(structure: tuple, children: Iterable[PyTree]) -> "Module":
        self = object.__new__(cls)
        vars(self).update(zip(moving + fixed, (*children, *structure), strict=True))
        return self

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


@dataclass_transform(field_specifiers=(static, dataclasses.field), eq_default=False)
class Module(ABC):  # noqa: B024
    """Its annotations are its fields. A subclass may write an `__init__` that assigns them."""

    if TYPE_CHECKING:
        __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]

    __has_own_init = False
    __is_equinox = False

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        cls.__is_equinox = any(base.__module__.startswith("equinox") for base in cls.__mro__)
        if cls.__is_equinox:
            return  # which then makes it a dataclass and a tree
        cls.__has_own_init |= "__init__" in vars(cls)
        dataclasses.dataclass(cls, init=not cls.__has_own_init, repr=False, eq=False)
        if "__init__" in vars(cls):
            cls.__init__ = _building(cls.__init__)  # type: ignore[method-assign]
        _register(cls)

    def __setattr__(self, name: str, value: object) -> None:
        if not self.__is_equinox:
            if id(self) not in _being_built:
                raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")
            # Anything but a field would be lost whenever JAX rebuilds the tree.
            if name not in self.__dataclass_fields__:
                raise AttributeError(f"Declare {name!r} as a field of {type(self).__name__} first.")
        super().__setattr__(name, value)

    def __eq__(self, other: object) -> bool:
        (own, structure), (others, its) = jax.tree.flatten(self), jax.tree.flatten(other)
        return operator.eq(structure, its) and all(map(np.array_equal, own, others))

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))

    def __repr__(self) -> str:
        fields = (f"{f.name}={getattr(self, f.name)!r}" for f in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(fields)})"
