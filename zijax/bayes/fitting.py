"""`bayes.fit`."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from numbers import Real
from typing import NamedTuple, Unpack

import jax
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray
from numpyro import distributions

from zijax.bayes import bridge, coefficients, nuts
from zijax.bayes.components import ModelAddition
from zijax.bayes.density import Density, Draw
from zijax.bayes.factors import LatentFactors
from zijax.bayes.historical import PowerPrior, historical_rows
from zijax.bayes.kzig import KZIG
from zijax.bayes.measurement import MeasurementError
from zijax.bayes.per_draw import select_rows
from zijax.bayes.posterior import Posterior
from zijax.bayes.priors import PriorKey, UserPriors, prior_of_hypers
from zijax.bayes.record import PosteriorRecord
from zijax.bayes.spatial import Spatial
from zijax.bayes.transitions import SHORT_WARMUP, NutsSettings
from zijax.bayes.whitening import Whitened, whiten
from zijax.compilation.jit import quick_jit
from zijax.errors import ModelError, check_choice, check_flag, check_integer, warn
from zijax.formula.inputs import ColumnLike, TableLike
from zijax.inference.offsets import offset_notes
from zijax.inference.own_family import check_own_family
from zijax.inference.target import target_of
from zijax.parallel.memory import require_memory
from zijax.parallel.seeds import key_of, resolve_seed
from zijax.problem.arguments import DependenceKeywords, FamilyKeywords, ModelArguments, takes_model
from zijax.problem.binding import bind
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem
from zijax.problem.specification import Specification
from zijax.problem.specifying import specification_of
from zijax.results.formula_notes import formula_notes, redundancy_notes

LatentOption = Spatial | LatentFactors | MeasurementError

_OPTIONS: dict[str, set[str]] = {
    "nuts": {"chains", "warmup", "target_accept", "max_depth"},
    "svi": {"steps", "batch_size"},
    "prior": set(),
}


class _ModelKeywords(FamilyKeywords, DependenceKeywords):
    """Here `zero_link` has a type of its own."""


class _MethodOptions(NamedTuple):
    """The user's choices, or their defaults. Those that are None depend on the model."""

    chains: int
    warmup: int | None
    target_accept: float | None
    max_depth: int | None
    steps: int
    batch_size: int | None
    """None stands for all the rows."""


def _options(method: str, **given: object) -> _MethodOptions:
    check_choice("method", method, _OPTIONS)
    given = {name: value for name, value in given.items() if value is not None}
    if foreign := given.keys() - _OPTIONS[method]:
        raise ModelError(f"{min(foreign)}= does not apply to method={method!r}.")
    counts, accept = {}, None
    for name, value in given.items():
        if name != "target_accept":
            counts[name] = check_integer(name, value, {"warmup": 20, "steps": 100}.get(name, 1))
        elif isinstance(value, Real) and 0 < float(value) < 1:
            accept = float(value)
        else:
            raise ModelError(f"target_accept must lie between 0 and 1, not {value!r}.")
    if counts.get("max_depth", 0) > 20:
        raise ModelError("max_depth can be at most 20.")
    return _MethodOptions(
        chains=counts.get("chains", 2 if method == "nuts" else 1),
        warmup=counts.get("warmup"),
        target_accept=accept,
        max_depth=counts.get("max_depth"),
        steps=counts.get("steps", 3000),
        batch_size=counts.get("batch_size", 1024),
    )


def _read_additions(latent: object, link: str | KZIG) -> list[ModelAddition]:
    listed: list = (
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
    return [*listed, link] if isinstance(link, KZIG) else listed


def _refuse_combinations(
    specification: Specification,
    additions: list[ModelAddition],
    weights: str | ColumnLike | None,
    historical: object,
) -> None:
    specification.features.require(Operation.BAYES)
    if additions:
        specification.features.require(Operation.LATENT_VALUES, type(additions[0]).__name__)
    if weights is not None and any(addition.is_per_row for addition in additions):
        raise ModelError(
            "The copies of a weighted row would share a latent value. Repeat the rows."
        )
    if sum(isinstance(addition, MeasurementError) for addition in additions) > 1:
        variables = {
            addition.variable for addition in additions if isinstance(addition, MeasurementError)
        }
        raise ModelError(
            f"Only one covariate can have a measurement error, not {sorted(variables)}."
        )
    if historical is not None and not isinstance(historical, PowerPrior):
        raise ModelError("historical must be a PowerPrior.")
    if historical is not None and additions:
        raise ModelError("A PowerPrior needs independent rows, without latent values or KZIG.")
    if historical is not None:
        specification.features.require(Operation.POWER_PRIOR)


@partial(quick_jit, static_argnums=2)
def _from_prior(density: Density, key: PRNGKeyArray, count: int) -> Draw:
    return lax.map(density.from_prior, jax.random.split(key, count))


@takes_model
def fit(
    formula: str,
    data: TableLike,
    *,
    zero_link: str | KZIG = "logit",
    weights: str | ColumnLike | None = None,
    functions: Mapping[str, Callable] | None = None,
    parts: Mapping[str, str] | None = None,
    latent: LatentOption | Sequence[LatentOption] | None = None,
    priors: Mapping[PriorKey, distributions.Distribution] | None = None,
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
    **arguments: Unpack[_ModelKeywords],
) -> Posterior:
    """Draw from the posterior of a model. Arguments that are not listed are those of `zijax.fit`.

    Args:
        zero_link: may also be a `KZIG`.
        latent: a `Spatial`, `LatentFactors` or `MeasurementError`, or a list of them.
        priors: NumPyro distributions by part or by (part, term), on the scale of `coef`.
        historical: earlier data, as a `PowerPrior`.
        method: "nuts"; "svi", a normal approximation from minibatches; or "prior", which draws
            from the priors alone, for prior predictions.
        draws: that are kept of each chain.
        chains: of NUTS; 2 by default. Each first takes `warmup` draws: by default 500, or 150
            if the posterior is nearly normal, or has no variances and 1,000 rows a coefficient.
        target_accept: of NUTS; by default 0.8, or 0.9 if the model has variances to sample.
        max_depth: of NUTS's trees; by default 10, and mostly 1 if the posterior is nearly normal.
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
    additions, count = _read_additions(latent, zero_link), check_integer("draws", draws, 8)
    link = "logit" if isinstance(zero_link, KZIG) else zero_link
    specification = specification_of(
        ModelArguments.among(arguments, formula=formula, parts=parts, zero_link=link)
    )
    _refuse_combinations(specification, additions, weights, historical)
    if method == "prior" and historical is not None:
        raise ModelError("A PowerPrior cannot be drawn from directly. Fit the historical data.")
    if specification.dependence.is_recursive and method == "svi":
        if batch_size is not None:
            raise ModelError(
                f"{specification.dependence.name} needs whole series, so batch_size= cannot apply."
            )
        options = options._replace(batch_size=None)
    keep = [name for addition in additions for name in addition.columns]
    problem = bind(specification, data, weights, None, functions, keep=keep, sampled=True)
    check_own_family(problem)
    if problem.dependence.has_random_effects:
        from zijax.bayes.groups import SampledEffects

        additions = [SampledEffects(), *additions]
    found = Posterior(
        _draw(
            problem,
            additions,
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
        + found._sampler_notes
    ):
        warn(note)
    return found


def _nuts_settings(options: _MethodOptions, problem: Problem, whitened: Whitened) -> NutsSettings:
    has_hypers, is_normal = len(whitened.hyper_scales) > 0, whitened.is_nearly_normal()
    has_many_rows = not has_hypers and problem.nobs >= 1000 * problem.rows.width
    return NutsSettings(
        warmup=options.warmup or (SHORT_WARMUP if is_normal or has_many_rows else 500),
        target_accept=options.target_accept or (0.9 if has_hypers else 0.8),
        max_depth=options.max_depth or 10,
        is_split=is_normal,
        may_cut=is_normal and options.max_depth is None,
    )


def _draw(
    problem: Problem,
    additions: list[ModelAddition],
    priors: Mapping[PriorKey, distributions.Distribution] | None,
    historical: PowerPrior | None,
    method: str,
    count: int,
    options: _MethodOptions,
    seed: int,
    progress: bool | None,
) -> PosteriorRecord:
    start, choices = coefficients.start_of(problem), UserPriors(priors)
    components = [addition.bind(problem) for addition in additions]
    with jax.enable_x64(True):
        setup = coefficients.build(problem, start, choices)
        groups = [
            setup.hypers,
            *(e.hypers(problem, c, start) for e, c in zip(additions, components, strict=True)),
        ]
        hypers = [hyper for group in groups for hyper in group]
        hyper_prior, texts = prior_of_hypers(hypers, choices)
    choices.require_all_used()
    chains, size = options.chains, sum(component.size for component in components)
    require_memory(
        48 * chains * count * (size + problem.rows.width),
        f"{chains * count:,} draws",
        "Take fewer.",
    )
    likelihood = select_rows(
        problem, additions, components, target_of(problem, None), False
    ).likelihood
    earlier = None if historical is None else historical_rows(historical, problem)
    density = Density(likelihood, setup.coefficient, hyper_prior, tuple(map(len, groups)), earlier)
    evidence, notes = None, []
    with jax.enable_x64(True):
        if method == "prior":
            sampled = nuts.Samples(jax.device_get(_from_prior(density, key_of(seed), count)))
        else:
            whitened = whiten(
                density, setup.start, np.array([h.start for h in hypers], float), start.units
            )
    if method == "svi":
        from zijax.bayes import variational  # Optax is slow to import

        batch = min(options.batch_size or problem.size, problem.size)
        sampled, drift = variational.approximate(
            whitened, problem.size, batch, options.steps, count, seed
        )
        if drift > 0.25:
            notes.append(
                f"SVI has not settled: its means still moved by {drift:.2g} standard deviations. "
                "Raise steps or batch_size."
            )
    elif method == "nuts":
        settings = _nuts_settings(options, problem, whitened)
        sampled = nuts.sample(whitened, count, chains, settings, seed, progress)
        assert sampled.standard is not None
        normalized = earlier is None and all(addition._is_normalized for addition in additions)
        if normalized and chains * count > 10 * sampled.standard["top"].shape[1]:
            evidence = cache(partial(bridge.evidence, whitened, sampled, chains, seed))
    shown = np.flatnonzero(coefficients.reported(problem)).tolist()
    return PosteriorRecord(
        problem,
        additions,
        components,
        sampled.draws,
        chains,
        [hyper.label if hyper.shown else None for hyper in hypers],
        [setup.texts.get(j, "") for j in shown]
        + [t for t, h in zip(texts, hypers, strict=True) if h.shown],
        method,
        seed,
        {name: np.asarray(values) for name, values in (sampled.statistics or {}).items()},
        notes,
        evidence,
    )
