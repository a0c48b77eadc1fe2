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
from zijax.studies.clusters import ClusterTable
from zijax.studies.covariates import CovariateTable
from zijax.studies.jax_draws import ColumnFunction
from zijax.studies.numpy_draws import NumPyColumns, WithNumPy
from zijax.studies.own_data import Altered, OwnData, TrueCoefficient
from zijax.studies.parameters import Level, is_number, read_parameters
from zijax.studies.setting import Mechanism
from zijax.studies.sources import ColumnSource
from zijax.studies.true_model import TrueModel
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
    values = read_parameters(parameters)
    numbers = [name for name, value in values.items() if is_number(value)]
    if shares:
        distinct_values(list(shares), "probabilities")
        shares = {part_name(float(value)): share for value, share in shares.items()}
        if set(shares) != set(model.inflation_parts):
            modelled = [*specification.inflated, *specification.hurdles]
            raise ModelError(f"probabilities must cover just the inflated values, {modelled}.")
    for part, share in shares.items():
        if not (callable(share) or isinstance(share, Real) or share in numbers):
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


def _drawing(function: Callable | WithNumPy, redraw: bool, role: str) -> ColumnSource:
    if isinstance(function, WithNumPy):
        return NumPyColumns(function.function, redraw, role)
    return ColumnFunction(function, redraw, role)


def _by_label(
    coef: object, parameters: Mapping[str, Level]
) -> dict[tuple[str, str], TrueCoefficient]:
    parts = _mapping("coef", coef)
    if not all(isinstance(own, Mapping | pd.Series) for own in parts.values()):
        raise ModelError("Here coef maps each part to a dict by term, as in {'main': {'x': 0.5}}.")
    found = {(part, term): value for part, own in parts.items() for term, value in own.items()}
    for name in (value for value in found.values() if isinstance(value, str)):
        check_choice("The parameter in coef", name, parameters)
    return found


class Scenario:
    """A true model and its covariates. The formulas and the family are those of `zijax.fit`.

    Args:
        coef: each part's coefficients on the scale of its link (log θ, not θ): a list in the order
            of `fit.coef`, a dict by term, or a fit's whole `coef`.
        curves: instead, a part's predictor as a JAX function of one dict, which holds the
            covariates and the parameters. An offset in the formula is added to it.
        probabilities: instead, each inflated value's probability, as in {0: 0.2, 6: 0.1}: a
            number, the name of a parameter, or a function like a curve.
        parameters: numbers or texts by name, which a study's `grid` can vary. Formulas can read
            the numbers as if they were columns.
        covariates: a function `(key, n)` or `(key, n, parameters)` that draws a dict of columns
            with JAX, one that `with_numpy` has marked, or a table.
        redraw: whether each replicate has new covariates. By default a function's do and a
            table's do not. A table's rows are then drawn with replacement.
        trials: for cbind(successes, failures), their sum: a number, or a covariate's name.
        dependence: its `time` and `group`, like the groups of random effects, are covariates.
        new_groups: whether each repetition of a table has groups and clusters of its own, so that
            a larger n has more of them. It may also name the columns that do.
    """

    _mechanism: Mechanism

    @takes_model
    def __init__(
        self,
        formula: str,
        *,
        coef: Mapping[str, PartCoefficients] | pd.Series | None = None,
        curves: Mapping[str, Callable] | None = None,
        probabilities: Mapping[float, Probability] | None = None,
        parameters: Mapping[str, Level] | None = None,
        covariates: Callable | WithNumPy | TableLike | None = None,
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
        if covariates is None or callable(covariates) or isinstance(covariates, WithNumPy):
            if new_groups is not False:
                raise ModelError("new_groups= applies to a table. A function draws its own groups.")
            function = covariates or (lambda key, n: {})
            source = _drawing(function, redraw is not False, "The function covariates=")
        else:
            table = CovariateTable.of(
                covariates, bool(redraw), specification.structure.label_columns
            )
            source = table.with_new_groups(new_groups, model._columns_to_renew())
        self._mechanism = TrueModel(
            model,
            _read_truth(specification, coef, curves, probabilities, parameters),
            source,
            trials,
            specification,
        )

    @classmethod
    def _of(cls, mechanism: Mechanism) -> "Scenario":
        scenario = object.__new__(cls)
        scenario._mechanism = mechanism
        return scenario

    @classmethod
    def from_function(
        cls,
        function: Callable | WithNumPy,
        *,
        parameters: Mapping[str, Level] | None = None,
        coef: Mapping[str, Mapping[str, TrueCoefficient]] | None = None,
    ) -> "Scenario":
        """Data that your own function draws, response and all. NaN is a missing value.

        Args:
            function: `(key, n)` or `(key, n, parameters)`, which returns a dict of columns and is
                written with JAX; or one that `with_numpy` has marked.
            parameters: numbers or texts by name, which a study's `grid` can vary.
            coef: the true values of any coefficients, by part and then by term. Each is a number,
                the name of a parameter, or a function of the parameters.
        """
        if not (callable(function) or isinstance(function, WithNumPy)):
            raise ModelError(f"from_function takes a function, not a {type(function).__name__}.")
        levels = read_parameters(parameters)
        source = _drawing(function, True, "The scenario's function")
        return cls._of(OwnData(source, levels, _by_label(coef, levels)))

    def altered(
        self, function: Callable, *, parameters: Mapping[str, Level] | None = None
    ) -> "Scenario":
        """This scenario's data after a change, such as contamination or measurement error.

        The true values stay those of this scenario.

        Args:
            function: `(key, data)` or `(key, data, parameters)`, written with JAX. It returns a
                dict of the columns to replace or add, in which NaN is a missing value.
            parameters: further ones for it, by name.
        """
        if not callable(function):
            raise ModelError(
                "altered takes a function written with JAX. To work with NumPy, draw the whole "
                "data set in Scenario.from_function."
            )
        added = read_parameters(parameters)
        if both := set(added) & set(self._mechanism.parameters):
            raise ModelError(f"The scenario has a parameter {min(both)!r} already.")
        return self._of(Altered(self._mechanism.with_parameters(added), function))

    def with_clusters(
        self,
        column: str,
        *,
        clusters: int | None = None,
        rows: int | None = None,
        strata: str | None = None,
    ) -> "Scenario":
        """The clusters of this scenario's table, drawn with replacement as new ones.

        A study's `n` then counts the clusters. If you fix `clusters`, it counts the rows of each.

        Args:
            column: the one that tells the clusters.
            clusters: their number, if `n` is to count the rows of each.
            rows: of each cluster, drawn from its own with replacement. By default, a cluster has
                just the rows that it has in the table.
            strata: a column, such as a trial's arm, whose shares of the clusters are to be kept.
        """
        own = self._mechanism
        if not (isinstance(own, TrueModel) and isinstance(table := own.source, CovariateTable)):
            raise ModelError(
                "with_clusters needs a scenario with a table of covariates, and comes before "
                "altered. A function can draw n clusters by itself."
            )
        if own.drawn.structure.time or table.renewed or np.ptp(table.weights):
            raise ModelError(
                "with_clusters is not available with time=, new_groups= or rows that are sampled "
                "by their weights. For a fit with weights, pass redraw=False to from_fit."
            )
        if clusters is not None and rows is not None:
            raise ModelError("Give clusters= or rows=, and not both: a study's n counts the other.")
        for name in (column, *[strata] * (strata is not None)):
            check_choice("column", name, table.columns)
        clusters = None if clusters is None else check_integer("clusters", clusters, 2)
        rows = None if rows is None else check_integer("rows", rows)
        source = ClusterTable.of(table, column, own.model._groupings, clusters, rows, strata)
        return self._of(dataclasses.replace(own, source=source))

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
        true_model = TrueModel(
            analysis,
            _read_truth(drawn, by_part, curves, None, None),
            CovariateTable(
                {name: column[rows] for name, column in columns.items()}, weights, redraw
            ).with_new_groups(new_groups, analysis._columns_to_renew()),
            trials,
            drawn,
        )
        return cls._of(true_model)

    def simulate(
        self, n: int | None = None, seed: int | None = None, replicate: int = 0
    ) -> pd.DataFrame:
        """One data set: the one that a study with this seed analyses as that replicate."""
        (size,), index = (
            self._mechanism.sizes(n if n is None else [n]),
            check_integer("replicate", replicate, 0),
        )
        self._mechanism.check_groups(size)
        setting = self._mechanism.at_size(size, seed := resolve_seed(seed))
        return setting.frame({}, seed, index)

    def __repr__(self) -> str:
        if (model := self._mechanism.default_analysis) is None:
            return "<Scenario of a function's data>"
        return repr(model).replace("Analysis", "Scenario", 1)
