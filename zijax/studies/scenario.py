"""The truth that a study draws its data from."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Unpack

import numpy as np
import pandas as pd

from zijax.errors import ModelError, check_choice, check_flag, check_integer, warn
from zijax.formula.inputs import TableLike
from zijax.formula.syntax import parse_expression
from zijax.formula.table import read_numbers
from zijax.models.inflation import part_name
from zijax.models.wrapper import distinct_values
from zijax.parallel.seeds import resolve_seed
from zijax.problem.arguments import ModelArguments, ModelKeywords, takes_model
from zijax.problem.designs import check_functions
from zijax.problem.response import response_texts
from zijax.problem.rows_used import copies_of
from zijax.problem.specification import Features, Specification
from zijax.problem.specifying import specification_of
from zijax.registry import Fit
from zijax.results.fit import fitted_of
from zijax.studies.analysis import analysis_of
from zijax.studies.covariates import CovariateFunction, CovariateTable
from zijax.studies.generation import TrueModel
from zijax.studies.truth import PartCoefficients, Probability, Truth


def _mapping(argument: str, given: object) -> dict:
    if isinstance(given, pd.Series) and given.index.nlevels == 2:
        return {part: given[part] for part in given.index.unique(0)}
    if not (given is None or isinstance(given, Mapping)):
        raise ModelError(f"{argument} must be a dict, not a {type(given).__name__}.")
    return dict(given or {})


def _is_name(text: str) -> bool:
    return parse_expression(text).variables == (parse_expression(text).label,)


def _check_response(specification: Specification, trials: object) -> None:
    texts = response_texts(specification)
    if not all(map(_is_name, texts)):
        raise ModelError(
            f"A scenario's response is a new column, so it needs a plain name and not "
            f"{specification.response!r}. Write y, or cbind(successes, failures) with trials=."
        )
    if (len(texts) > specification.response_count) != (trials is not None):
        raise ModelError("trials= and a response cbind(successes, failures) go together.")
    if not (trials is None or isinstance(trials, str)):
        check_integer("trials", trials)


def _read_truth(
    specification: Specification,
    coef: object,
    curves: object,
    probabilities: object,
    parameters: object,
) -> Truth:
    model, shares = specification.model, _mapping("probabilities", probabilities)
    coef, curves = _mapping("coef", coef), _mapping("curves", curves)
    values = {}
    for name, value in _mapping("parameters", parameters).items():
        if not isinstance(name, str) or np.ndim(value):
            raise ModelError("parameters must map names to single numbers.")
        values[name] = float(read_numbers(value, f"The parameter {name!r}")[0])
    if shares:
        distinct_values(list(shares), "probabilities")
        shares = {part_name(float(value)): share for value, share in shares.items()}
        if set(shares) != set(model.inflation_parts):
            modelled = [*specification.inflated, *specification.hurdles]
            raise ModelError(f"probabilities must cover just the inflated values, {modelled}.")
    for part, share in shares.items():
        if not (callable(share) or isinstance(share, Real) or share in list(values)):
            raise ModelError(
                f"The probability of {part!r} must be a number, a function or a parameter's name."
            )
    constant = {*specification.dependence.own_parts} - {*specification.dependence.curve_parts}
    if own := set(curves) & constant:
        raise ModelError(f"The {min(own)} part is constant, so give it coef and not a curve.")
    for part in (*coef, *curves):
        check_choice("part", part, model.parts)
    for feature in specification.features:
        feature.check_truth(coef, curves)
    if not all(map(callable, curves.values())):
        raise ModelError("curves must map parts to functions of the covariates.")
    for part in model.parts:
        if (count := sum(part in given for given in (coef, curves, shares))) != 1:
            raise ModelError(
                f"The {part} part needs its truth in one of coef, curves and probabilities, and "
                f"has it in {count}. It is the {model.meaning(part)}."
            )
    return Truth(coef, curves, shares, values)


class Scenario:
    """A true model and its covariates. The formulas and the family are those of `zijax.fit`.

    Args:
        coef: each part's coefficients on the scale of its link (log θ, not θ): a list in the order
            of `fit.coef`, a dict by term, or a fit's whole `coef`.
        curves: instead, a part's predictor as a JAX function of one dict, which holds the
            covariates and the parameters. An offset in the formula is added to it.
        probabilities: instead, each inflated value's probability, as in {0: 0.2, 6: 0.1}: a
            number, the name of a parameter, or a function like a curve.
        parameters: numbers by name, which a study's `grid` can vary.
        covariates: a function `(key, n)` that draws a dict of columns with JAX, or a table.
        redraw: whether each replicate has new covariates. By default a function's do and a
            table's do not. A table's rows are then drawn with replacement.
        trials: for cbind(successes, failures), their sum: a number, or a covariate's name.
        dependence: its `time` and `group`, like the groups of random effects, are covariates.
        new_groups: whether each repetition of a table has groups and clusters of its own, so that
            a larger n has more of them. It may also name the columns that do.
    """

    @takes_model
    def __init__(
        self,
        formula: str,
        *,
        coef: Mapping[str, PartCoefficients] | pd.Series | None = None,
        curves: Mapping[str, Callable] | None = None,
        probabilities: Mapping[float, Probability] | None = None,
        parameters: Mapping[str, float] | None = None,
        covariates: Callable | TableLike | None = None,
        redraw: bool | None = None,
        trials: int | str | None = None,
        functions: Mapping[str, Callable] | None = None,
        new_groups: bool | str | Sequence[str] = False,
        **arguments: Unpack[ModelKeywords],
    ):
        check_flag("redraw", redraw, optional=True)
        specification = specification_of(ModelArguments.among(arguments, formula=formula))
        _check_response(specification, trials)
        unknown = Features(feature.for_analysis() for feature in specification.features)
        model = analysis_of(
            dataclasses.replace(specification, features=unknown), check_functions(functions)
        )
        source: CovariateFunction | CovariateTable
        if covariates is None or callable(covariates):
            if new_groups is not False:
                raise ModelError("new_groups= applies to a table. A function draws its own groups.")
            source = CovariateFunction(covariates or (lambda key, n: {}), redraw is not False)
        else:
            source = CovariateTable.of(
                covariates, bool(redraw), specification.structure.label_columns
            )
            source = source.with_new_groups(new_groups, model._columns_to_renew())
        self._true_model = TrueModel(
            model,
            _read_truth(specification, coef, curves, probabilities, parameters),
            source,
            trials,
            specification,
        )

    @classmethod
    def from_fit(
        cls,
        fit: Fit,
        *,
        coef: Mapping[tuple[str, str], float] | pd.Series | None = None,
        redraw: bool | None = None,
        new_groups: bool | str | Sequence[str] = False,
    ) -> "Scenario":
        """The fitted model as the truth, with the rows that it used as the covariates.

        Args:
            coef: replaces some estimates, as {(part, term): value}.
            redraw: whether each replicate samples its rows by their weights, which allows any n.
                By default it does, unless the rows have groups or times.
            new_groups: as in `Scenario`. A pilot of 12 clusters then has 24 at twice its rows.
        """
        check_flag("redraw", redraw, optional=True)
        fitted = fitted_of(fit)
        fitted.require_converged("a scenario")
        problem, specification = fitted.problem, fitted.problem.specification
        redraw = not (specification.structure or new_groups) if redraw is None else redraw
        curves = {k: v for own in problem.features for k, v in own.fitted_curves(fitted).items()}
        values = pd.Series(np.nan_to_num(fitted.coef), fitted.index)
        for label, value in ({} if coef is None else dict(coef.items())).items():
            if not (isinstance(label, tuple) and len(label) == 2):
                raise ModelError("Here coef maps (part, term) to a value.")
            if label[0] in curves:
                raise ModelError(
                    "coef= cannot change a Local part. Give a Scenario your own curve."
                )
            values.iloc[fitted.position(*label)] = value
        columns, trials, texts = dict(problem.columns), None, response_texts(specification)
        if len(texts) > specification.response_count:
            trials = "trials" + "_" * ("trials" in columns)
            columns[trials] = np.asarray(problem.rows.offsets["trials"][: problem.size])
        if not all(map(_is_name, texts)):
            names = "first, second" if trials is None else "successes, failures"
            response = "response" if len(texts) == 1 else f"cbind({names})"
            specification = dataclasses.replace(specification, response=response)
        analysis = analysis_of(specification, problem.recipe.functions, problem.recipe)
        analysis._cov = fitted.cov
        if problem.clusters is not None:
            analysis._cluster = "cluster" + "_" * ("cluster" in columns)
            columns[analysis._cluster] = problem.clusters
        if problem.clusters is not None and not specification.structure:
            warn(
                "The scenario draws independent rows in the fit's clusters. If a cluster's rows "
                "move together, a study of it overstates the power."
            )
        rows = np.flatnonzero(problem.weights) if redraw else copies_of(problem, "fixed design", 64)
        weights = problem.weights[rows] if redraw else np.ones(len(rows))
        known = Features(feature.as_truth(fitted) for feature in specification.features)
        drawn = dataclasses.replace(specification, features=known)
        by_part = {p: v for p, v in _mapping("coef", values).items() if p not in curves}
        scenario = object.__new__(cls)
        scenario._true_model = TrueModel(
            analysis,
            _read_truth(drawn, by_part, curves, None, None),
            CovariateTable(
                {name: column[rows] for name, column in columns.items()}, weights, redraw
            ).with_new_groups(new_groups, analysis._columns_to_renew()),
            trials,
            drawn,
        )
        return scenario

    def simulate(
        self, n: int | None = None, seed: int | None = None, replicate: int = 0
    ) -> pd.DataFrame:
        """One data set: the one that a study with this seed analyses as that replicate."""
        (size,), index = (
            self._true_model.sizes(n if n is None else [n]),
            check_integer("replicate", replicate, 0),
        )
        self._true_model.warn_of_fixed_groups(size)
        setting = self._true_model.at_size(size, seed := resolve_seed(seed))
        return setting.frame({}, seed, index)

    def __repr__(self) -> str:
        return repr(self._true_model.model).replace("Analysis", "Scenario", 1)
