"""The saved form of a network. The keys below are the file format."""

import os
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from zijax.errors import ModelError
from zijax.formula.columns import Numbers
from zijax.learning.networks import Network, NetworkFit, outputs_of
from zijax.learning.training import NetworkModule
from zijax.learning.weights import arrays_of, default_module, is_default, outline_of, with_arrays
from zijax.problem.specification import AnyFamily
from zijax.results import archive
from zijax.results.archive import Stored, WrongFamily
from zijax.results.storage import NETWORK_KIND, read_fitted, write_fitted
from zijax.results.withholding import without_data

VERSION = 1


def _module_check(module: NetworkModule, width: int) -> Numbers:
    """Its outputs at made-up inputs, which tell it from another module of the same shapes."""
    return outputs_of(module, 2 * np.cos(np.arange(16.0 * width).reshape(width, 16)))


def _write_network(
    module: NetworkModule, centres: Numbers, spreads: Numbers, unit: float
) -> Stored:
    is_own = not is_default(module, len(centres))
    return {
        "own": type(module).__name__ if is_own else None,
        "check": _module_check(module, len(centres)) if is_own else None,
        "arrays": arrays_of(module),
        "centres": centres,
        "spreads": spreads,
        "unit": unit,
    }


def _read_module(part: str, stored: Stored, given: Network | str | None) -> NetworkModule:
    width, own = len(stored["centres"]), given.module if isinstance(given, Network) else None
    if stored["own"] is None and own is None:
        if (module := with_arrays(outline_of(default_module, width), stored["arrays"])) is None:
            raise ValueError("its weights have other shapes")
        return module
    if own is None and not isinstance(stored["check"], np.ndarray):
        raise ValueError("its networks do not agree")
    if own is None:
        raise WrongFamily(
            f"The {part} network is your own {stored['own']}, and files hold no code. Pass it "
            f"again: load(path, networks={{{part!r}: Network(inputs, module)}})."
        )
    try:
        module = with_arrays(outline_of(own, width), stored["arrays"])
    except TypeError as error:
        raise WrongFamily(f"The module for the {part} network cannot be made: {error}") from error
    if module is None or not (
        is_default(module, width)
        if stored["own"] is None
        else np.allclose(_module_check(module, width), stored["check"], 1e-7, equal_nan=True)
    ):
        raise WrongFamily(
            f"This module is not the one that was fitted in the {part} part: it has other "
            f"{'shapes' if module is None else 'outputs with the saved weights'}."
        )
    return module


def save(fit: NetworkFit, path: str | os.PathLike, data: bool) -> None:
    content = write_fitted(fit._fitted if data else without_data(fit._fitted)) | {
        "networks": {p: _write_network(own, *fit._scales[p]) for p, own in fit.networks.items()},
        "history": {name: own.to_numpy() for name, own in fit.history.reset_index().items()},
        "converged": fit.converged,
        "seed": fit.seed,
    }
    archive.write(path, NETWORK_KIND, VERSION, content)


def load(
    path: str | os.PathLike,
    family: AnyFamily | None,
    functions: Mapping[str, Callable],
    networks: Mapping[str, Network | str] | None,
) -> NetworkFit:
    given = {} if networks is None else networks
    if not (
        isinstance(given, Mapping) and all(isinstance(v, Network | str) for v in given.values())
    ):
        raise ModelError("networks must map parts to Networks, as fit_network took them.")

    def build(content: Stored, version: int) -> NetworkFit:
        fitted, stored = read_fitted(content, family, functions), content["networks"]
        if unknown := [part for part in given if part not in stored]:
            raise WrongFamily(f"This fit has no network in the part {unknown[0]!r}.")
        recipe = fitted.problem.recipe
        widths = {
            name.removeprefix("inputs "): sum(map(bool, recipe.layouts[name].owners))
            for name, terms in recipe.parts.items()
            if terms.random
        }
        if widths.keys() != stored.keys() or any(
            own[key].shape != (widths[part], 1)
            for part, own in stored.items()
            for key in ("centres", "spreads")
        ):
            raise ValueError("its networks and their inputs do not agree")
        return NetworkFit(
            fitted,
            {part: _read_module(part, own, given.get(part)) for part, own in stored.items()},
            {p: (own["centres"], own["spreads"], float(own["unit"])) for p, own in stored.items()},
            pd.DataFrame(content["history"]).set_index("epoch"),
            bool(content["converged"]),
            content["seed"],
        )

    return archive.read(path, NETWORK_KIND, VERSION, build)
