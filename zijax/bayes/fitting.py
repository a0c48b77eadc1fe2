"""`bayes.fit`."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from numbers import Real
from typing import Any

import jax
import numpy as np
from jax import lax

from zijax.bayes import bridge, coefficients, nuts, variational
from zijax.bayes.components import Extra
from zijax.bayes.density import Density
from zijax.bayes.factors import LatentFactors
from zijax.bayes.historical import PowerPrior, historical_rows
from zijax.bayes.kzig import KZIG
from zijax.bayes.measurement import MeasurementError
from zijax.bayes.posterior import Posterior
from zijax.bayes.priors import Choices, prior_of_hypers
from zijax.bayes.record import Record
from zijax.bayes.scenes import scene_of
from zijax.bayes.spatial import Spatial
from zijax.bayes.whitening import whiten
from zijax.compilation.jit import quick_jit
from zijax.errors import ModelError, check_choice, check_flag, check_integer, warn
from zijax.inference.offsets import offset_notes
from zijax.inference.own_family import check_own_family
from zijax.inference.target import target_of
from zijax.models.dependent import has_random_effects, is_recursive
from zijax.parallel.memory import require_memory
from zijax.parallel.seeds import key_of, resolve_seed
from zijax.problem.arguments import ModelArguments, specification_of
from zijax.problem.binding import bind
from zijax.problem.operations import Operation
from zijax.problem.options import Dependence
from zijax.problem.problem import Problem
from zijax.problem.specification import AnyFamily, Inflation, Specification
from zijax.results.formula_notes import formula_notes, redundancy_notes

_OPTIONS = {
    "nuts": {"chains": 2, "warmup": None, "target_accept": None, "max_depth": 10},
    "svi": {"steps": 3000, "batch_size": 1024},
    "prior": {},
}


def _options(method: str, **given: Any) -> dict[str, Any]:
    check_choice("method", method, _OPTIONS)
    given = {name: value for name, value in given.items() if value is not None}
    if foreign := given.keys() - _OPTIONS[method].keys():  # type: ignore[attr-defined]
        raise ModelError(f"{foreign.pop()}= does not apply to method={method!r}.")
    for name, value in given.items():
        if name != "target_accept":
            given[name] = check_integer(name, value, {"warmup": 20, "steps": 100}.get(name, 1))
        elif not (isinstance(value, Real) and 0 < float(value) < 1):
            raise ModelError(f"target_accept must lie between 0 and 1, not {value!r}.")
    if given.get("max_depth", 0) > 20:
        raise ModelError("max_depth can be at most 20.")
    return _OPTIONS[method] | given  # type: ignore[operator]


def _read_extras(latent: Any, link: Any) -> list[Extra]:
    listed = (
        [] if latent is None else list(latent) if isinstance(latent, list | tuple) else [latent]
    )
    if not all(isinstance(one, Spatial | LatentFactors | MeasurementError) for one in listed):
        raise ModelError(
            "latent= takes Spatial, LatentFactors and MeasurementError, alone or in a list."
        )
    kinds = [getattr(one, "variable", type(one)) for one in listed]
    if len(set(kinds)) < len(kinds):
        raise ModelError(
            "latent= takes one Spatial, one LatentFactors, and one error for a variable."
        )
    return listed + [link] * isinstance(link, KZIG)


def _refuse_combinations(
    specification: Specification, extras: list[Extra], weights: Any, historical: Any
) -> None:
    specification.features.require(Operation.BAYES)
    if extras:
        specification.features.require(Operation.LATENT_VALUES, type(extras[0]).__name__)
    if weights is not None and any(extra.is_per_row for extra in extras):
        raise ModelError(
            "The copies of a weighted row would share a latent value. Repeat the rows."
        )
    if sum(isinstance(extra, MeasurementError) for extra in extras) > 1:
        variables = {extra.variable for extra in extras if isinstance(extra, MeasurementError)}
        raise ModelError(
            f"Only one covariate can have a measurement error, not {sorted(variables)}."
        )
    if historical is not None and not isinstance(historical, PowerPrior):
        raise ModelError("historical must be a PowerPrior.")
    if historical is not None and extras:
        raise ModelError("A PowerPrior needs independent rows, without latent values or KZIG.")
    if historical is not None:
        specification.features.require(Operation.POWER_PRIOR)


@partial(quick_jit, static_argnums=2)
def _from_prior(density: Density, key: Any, count: int) -> Any:
    return lax.map(density.from_prior, jax.random.split(key, count))


def fit(
    formula: str,
    data: Any,
    *,
    family: AnyFamily = "poisson",
    inflate: Inflation = None,
    hurdle: Inflation = None,
    truncate: float | Iterable[float] | None = None,
    dispersion: str | None = None,
    zero_link: str | KZIG = "logit",
    form: str = "mixture",
    weights: Any = None,
    functions: Mapping[str, Callable] | None = None,
    parts: Mapping[str, str] | None = None,
    dependence: Dependence | None = None,
    time: str | None = None,
    group: str | None = None,
    latent: Any = None,
    priors: Mapping[Any, Any] | None = None,
    historical: PowerPrior | None = None,
    method: str = "nuts",
    draws: int = 1000,
    chains: int | None = None,
    warmup: int | None = None,
    target_accept: float | None = None,
    max_depth: int | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Draw from the posterior of a model. The arguments up to `group` are those of `zijax.fit`.

    Args:
        zero_link: may also be a `KZIG`.
        latent: a `Spatial`, `LatentFactors` or `MeasurementError`, or a list of them.
        priors: NumPyro distributions by part or by (part, term), on the scale of `coef`.
        historical: earlier data, as a `PowerPrior`.
        method: "nuts"; "svi", a normal approximation from minibatches; or "prior", which draws
            from the priors alone, for prior predictions.
        draws: that are kept of each chain.
        chains: of NUTS; 2 by default. Each first takes `warmup` draws: by default 500, or 150
            if there are 1,000 rows for each coefficient and no variances.
        target_accept: of NUTS; by default 0.8, or 0.9 if the model has variances to sample.
        max_depth: of NUTS's trees; 10 by default.
        steps: of SVI; 3,000 by default, each on `batch_size` rows, by default 1,024.
        progress: whether NUTS shows a bar; by default only in a terminal or a notebook.

    Returns:
        The draws. If the sampler's diagnostics fail, there is also a `FitWarning`.
    """
    options = _options(
        method, chains=chains, warmup=warmup, target_accept=target_accept, max_depth=max_depth,
        steps=steps, batch_size=batch_size,
    )  # fmt: skip
    check_flag("progress", progress, optional=True)
    extras, count = _read_extras(latent, zero_link), check_integer("draws", draws, 8)
    link = "logit" if isinstance(zero_link, KZIG) else zero_link
    specification = specification_of(ModelArguments.among(locals(), zero_link=link))
    _refuse_combinations(specification, extras, weights, historical)
    if method == "prior" and historical is not None:
        raise ModelError("A PowerPrior cannot be drawn from directly. Fit the historical data.")
    if is_recursive(specification.model) and method == "svi":
        if batch_size is not None:
            raise ModelError(
                f"{specification.model.name} needs whole series, so batch_size= cannot apply."
            )
        options["batch_size"] = np.inf
    keep = [name for extra in extras for name in extra.columns]
    problem = bind(specification, data, weights, None, functions, keep=keep, sampled=True)
    check_own_family(problem)
    if has_random_effects(problem.model):
        from zijax.bayes.groups import SampledEffects

        extras = [SampledEffects(), *extras]
    found = Posterior(
        _draw(
            problem,
            extras,
            priors,
            historical,
            method,
            count,
            options,
            resolve_seed(seed),
            progress,
        )
    )
    for note in (
        redundancy_notes(problem)
        + formula_notes(problem)
        + offset_notes(problem, None)
        + found._troubles
    ):
        warn(note)
    return found


def _draw(
    problem: Problem,
    extras: list[Extra],
    priors: Any,
    historical: PowerPrior | None,
    method: str,
    count: int,
    options: dict[str, Any],
    seed: int,
    progress: bool | None,
) -> Record:
    start, choices = coefficients.start_of(problem), Choices(priors)
    components = [extra.bind(problem) for extra in extras]
    with jax.enable_x64(True):
        built = coefficients.build(problem, start, choices)
        groups = [
            built.hypers,
            *(e.hypers(problem, c, start) for e, c in zip(extras, components, strict=True)),
        ]
        hypers = [hyper for group in groups for hyper in group]
        hyper_prior, texts = prior_of_hypers(hypers, choices)
    choices.require_all_used()
    chains, size = options.get("chains", 1), sum(component.size for component in components)
    require_memory(
        48 * chains * count * (size + problem.rows.width),
        f"{chains * count:,} draws",
        "Take fewer.",
    )
    scene = scene_of(problem, extras, components, target_of(problem, None), False).scene
    earlier = None if historical is None else historical_rows(historical, problem)
    density = Density(scene, built.coefficient, hyper_prior, tuple(map(len, groups)), earlier)
    evidence, notes = None, []
    with jax.enable_x64(True):
        if method == "prior":
            sampled = nuts.Sampled(jax.device_get(_from_prior(density, key_of(seed), count)))
        else:
            whitened = whiten(
                density, built.start, np.array([h.start for h in hypers], float), start.units
            )
    if method == "svi":
        batch = min(options["batch_size"], problem.size)
        sampled, drift = variational.approximate(
            whitened, problem.size, batch, options["steps"], count, seed
        )
        if drift > 0.25:
            notes.append(
                f"SVI has not settled: its means still moved by {drift:.2g} standard deviations. "
                "Raise steps or batch_size."
            )
    elif method == "nuts":
        accept = options["target_accept"] or (0.9 if hypers else 0.8)
        is_near_normal = not hypers and problem.nobs >= 1000 * problem.rows.width
        warmup = options["warmup"] or (nuts.SHORT_WARMUP if is_near_normal else 500)
        tuning = nuts.Tuning(warmup, float(accept), options["max_depth"])
        sampled = nuts.sample(whitened, count, chains, tuning, seed, progress)
        normalized = earlier is None and all(extra._is_normalized for extra in extras)
        if normalized and chains * count > 10 * sampled.standard["top"].shape[1]:
            evidence = cache(partial(bridge.evidence, whitened, sampled, chains, seed))
    shown = np.flatnonzero(coefficients.reported(problem)).tolist()
    return Record(
        problem,
        extras,
        components,
        sampled.draws,
        chains,
        [hyper.label if hyper.shown else None for hyper in hypers],
        [built.texts.get(j, "") for j in shown]
        + [t for t, h in zip(texts, hypers, strict=True) if h.shown],
        method,
        seed,
        sampled.statistics or {},
        notes,
        evidence,
    )
