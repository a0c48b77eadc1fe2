"""A model without data: what a study fits to each replicate."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np

from zijax.errors import ModelError
from zijax.formula.parser import parse_terms
from zijax.formula.recipe import Recipe
from zijax.formula.syntax import parse_expression
from zijax.inference.fitted import clusters_for, resolve_covariance
from zijax.inference.inputs import FixedLike, SmoothingLike
from zijax.problem.arguments import ModelArguments, ModelKeywords, takes_model
from zijax.problem.designs import check_functions
from zijax.problem.operations import Operation
from zijax.problem.options import ErrorsOption, PenaltyOption
from zijax.problem.response import response_texts
from zijax.problem.specification import Specification
from zijax.problem.specifying import specification_of
from zijax.results.archive import Stored
from zijax.results.stored_model import write_features
from zijax.solvers.estimate import Solver


class Analysis:
    """A model to fit to every replicate of a study. The arguments are those of `zijax.fit`.

    `cluster` names a covariate, and `functions` must be written with `jax.numpy` if the
    covariates are drawn by a function.

    With `penalty`, `fixed`, `nonlinear`, `constraints` or `equation`, or with errors other than
    "observed", "robust", "cluster" and "cluster_t", the model cannot join the compiled batch.
    Each replicate then takes an ordinary fit.
    """

    @takes_model
    def __init__(
        self,
        formula: str,
        *,
        method: str = "newton",
        cov: str | ErrorsOption | None = None,
        cluster: str | None = None,
        functions: Mapping[str, Callable] | None = None,
        max_steps: int | None = None,
        smoothing: SmoothingLike | None = None,
        quadrature: int | None = None,
        reml: bool = False,
        firth: bool = False,
        penalty: str | PenaltyOption | Mapping[str, str | PenaltyOption] | Callable | None = None,
        tune: str | PenaltyOption | None = None,
        fixed: FixedLike | None = None,
        nonlinear: Mapping[str, float] | None = None,
        constraints: str | Sequence[str] | None = None,
        equation: Callable | None = None,
        **arguments: Unpack[ModelKeywords],
    ):
        if not (cluster is None or isinstance(cluster, str)):
            raise ModelError("In a study, cluster= is the name of a covariate.")
        # It has the usual sandwich, so only its tests and intervals differ.
        self._has_t_law = cov == "cluster_t" and cluster is not None
        cov = "cluster" if self._has_t_law else "robust" if cov == "hc0" else cov
        self._arguments = ModelArguments.among({**locals(), **arguments})
        self._specification = specification = specification_of(self._arguments)
        if self._has_t_law and self._is_refitted:
            self._arguments = replace(self._arguments, cov="cluster_t")
            self._specification = specification = specification_of(self._arguments)
        for operation, given in {Operation.COVARIANCE: cov, Operation.CLUSTERS: cluster}.items():
            if given is not None:
                specification.features.require(operation)
        cluster = clusters_for(specification, cluster)
        specification.check_method(method)
        self._solver, self._functions = Solver.of(method, max_steps), check_functions(functions)
        self._cov, self._cluster = resolve_covariance(cov, cluster, specification), cluster
        if self._cov == "none":
            raise ModelError("A study needs standard errors, so cov cannot be 'none'.")
        self._max_steps = max_steps
        self._recipe: Recipe | None = None

    @property
    def _is_refitted(self) -> bool:
        """Whether it cannot join the batch, so that each replicate takes an ordinary fit."""
        return not self._specification.features.allow(Operation.STUDY)

    @property
    def _term_variables(self) -> set[str]:
        """The names that its terms and offsets read."""
        specification = self._specification
        formulas = [
            *specification.formulas.values(),
            *(text for own in specification.features for text in own.other_formulas.values()),
        ]
        texts = (text for formula in formulas for text in parse_terms(formula, ("_",)).expressions)
        return {name for text in texts for name in parse_expression(text).variables}

    @property
    def _response_variables(self) -> tuple[str, ...]:
        expressions = map(parse_expression, response_texts(self._specification))
        return (*dict.fromkeys(name for own in expressions for name in own.variables),)

    @property
    def _groupings(self) -> list[tuple[str, ...]]:
        """The columns whose combinations say which rows are not independent, the fewest first."""
        structure = self._specification.structure
        alone = [(name,) for name in (structure.group, self._cluster) if name is not None]
        return sorted(dict.fromkeys([*alone, *structure.factors]), key=len)

    def _columns_to_renew(self) -> list[str]:
        """The columns that get new levels in each repetition of a table, one for each grouping.

        A column that a term uses must keep its levels.
        """
        found: list[str] = []
        used = self._term_variables
        for names in self._groupings:
            if not set(names) & set(found):
                found += [name for name in names if name not in used][:1]
        return found

    def __repr__(self) -> str:
        return f"<Analysis of {self._specification.response}: {self._specification.title}>"


def analysis_of(
    specification: Specification, functions: Mapping[str, Callable], recipe: Recipe | None = None
) -> Analysis:
    """With a recipe, its levels, knots and centres are kept and not learned again."""
    analysis = Analysis("y ~ 1", functions=functions)
    analysis._specification, analysis._recipe = specification, recipe
    if (cluster := clusters_for(specification, None)) is not None:
        analysis._cov, analysis._cluster = "cluster", cluster
    return analysis


def _digest(array: np.ndarray) -> str:
    return hashlib.sha256(array.tobytes()).hexdigest()


def describe(analysis: Analysis) -> Stored:
    """What a checkpoint records of it."""
    specification = analysis._specification
    optional = json.loads(json.dumps(write_features(specification), default=_digest))
    # A key that older checkpoints lack is written only if it says something.
    if not any(optional["structure"].get("covariances", ())):
        optional["structure"].pop("covariances", None)
    # A checkpoint has its own name for the smoothing rule, and knows a pair by its title.
    optional["smoothing"] = optional.pop("rule", None)
    optional |= dict.fromkeys(
        ["diagonal", "margins", *["structure"] * (not specification.structure)]
    )
    optional["float32"] = analysis._solver.single
    optional["t_law"] = analysis._has_t_law
    optional["main_link"] = specification.link_name
    optional["pair"] = specification.response_count > 1 and [
        specification.title,
        *specification.model.parts,
    ]
    return {
        "response": specification.response,
        "formulas": specification.formulas,
        "family": specification.family.label,
        "main": specification.family.meaning(specification.family.parts[0]),
        "values": [specification.inflated, specification.hurdles, specification.truncated],
        "link": specification.link if isinstance(specification.link, str) else "own",
        "form": specification.form,
        "method": [analysis._solver.method, analysis._solver.max_steps],
        "cov": [analysis._cov, analysis._cluster],
    } | {key: value for key, value in optional.items() if value}
