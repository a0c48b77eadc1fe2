"""The base of zijax's private trees of arrays."""

import equinox as eqx


class Module(eqx.Module):
    """An Equinox module with plain methods. Equinox wraps a method anew on each use, which would
    take the host longer than a Newton step's arithmetic."""

    __getattribute__ = object.__getattribute__
