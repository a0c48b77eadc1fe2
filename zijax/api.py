"""`fit` and `load`.

Here and in `results/`, what a short analysis does not need is imported where it is used.
"""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import jax

from zijax.errors import ModelError, check_integer
from zijax.families import Family
from zijax.formula.inputs import TableLike
from zijax.formula.table import Table, as_table
from zijax.inference.fitted import clusters_for, resolve_covariance
from zijax.inference.inputs import FixedLike, LabelsOrName, NumbersOrName, SmoothingLike, StartLike
from zijax.inference.solving import require_options, solve_table
from zijax.models.main_links import Link
from zijax.models.rows import HOST_ROWS
from zijax.parallel.devices import Devices, MeshLike
from zijax.problem.arguments import ModelArguments
from zijax.problem.designs import check_functions
from zijax.problem.operations import Operation
from zijax.problem.options import (
    Dependence,
    ErrorsOption,
    FamilyOption,
    PenaltyOption,
    StructureOption,
    SurveyOption,
)
from zijax.problem.prior_weights import as_column
from zijax.problem.specification import AnyFamily, Inflation
from zijax.problem.specifying import resolve_family, specification_of
from zijax.registry import Fit
from zijax.results.notes import warn_of
from zijax.solvers.estimate import Solver
from zijax.streaming.sources import source_of

if TYPE_CHECKING:
    from zijax.bayes import Posterior
    from zijax.learning.networks import Network, NetworkFit
    from zijax.learning.trees import Tree
    from zijax.studies.results import Study


_MOST_CLUSTERINGS = 4


def _names_in(cluster: object, data: TableLike) -> tuple[str, ...] | None:
    """A short list of texts names columns, unless it has a label for each row."""
    if not (isinstance(cluster, list | tuple) and 0 < len(cluster) <= _MOST_CLUSTERINGS):
        return None
    if not all(isinstance(name, str) for name in cluster):
        return None
    return None if source_of(data) is None and as_table(data).size == len(cluster) else (*cluster,)


def _suits_the_device(table: Table, weights: object, devices: Devices) -> bool:
    """To code the rows for each sum. A CPU is quicker if it codes a frame once."""
    is_there = table.has_jax_arrays or isinstance(weights, jax.Array)
    return table.size > HOST_ROWS and (is_there or not devices.target.is_cpu)


def fit(
    formula: str,
    data: TableLike,
    *,
    family: AnyFamily = "poisson",
    inflate: Inflation = None,
    hurdle: Inflation = None,
    truncate: float | Iterable[float] | None = None,
    dispersion: str | None = None,
    link: str | Link | None = None,
    zero_link: str | Link = "logit",
    form: str = "mixture",
    weights: NumbersOrName | None = None,
    prior_weights: NumbersOrName | None = None,
    method: str = "newton",
    cov: str | ErrorsOption | None = None,
    cluster: LabelsOrName | None = None,
    sampling_weights: NumbersOrName | None = None,
    strata: LabelsOrName | None = None,
    survey: SurveyOption | None = None,
    functions: Mapping[str, Callable] | None = None,
    start: StartLike | None = None,
    starts: int = 1,
    max_steps: int | None = None,
    smoothing: SmoothingLike | None = None,
    mesh: MeshLike = None,
    precision: str = "float64",
    parts: Mapping[str, str] | None = None,
    dependence: Dependence | None = None,
    time: str | None = None,
    group: str | None = None,
    quadrature: int | None = None,
    reml: bool = False,
    marginalized: bool = False,
    structures: Mapping[str, StructureOption] | None = None,
    penalty: str | PenaltyOption | Mapping[str, str | PenaltyOption] | Callable | None = None,
    tune: str | PenaltyOption | None = None,
    firth: bool = False,
    fixed: FixedLike | None = None,
    nonlinear: Mapping[str, float] | None = None,
    constraints: str | Sequence[str] | None = None,
    equation: Callable | None = None,
    absorb: str | Mapping[str, str] | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Fit:
    """Fit a regression by maximum likelihood.

    Args:
        formula: such as "y ~ x + offset(log(t))". "y ~ x | z" is short for inflate="~ z". In any
            part, s(x), s(x, z) and te(x, z) are penalized splines, (1 + x | g) is a random
            effect, and lag(y) an earlier value.
        data: a pandas or Polars frame, an Arrow table, or a dict of arrays, which may be
            those of JAX. These are streamed: a
            Parquet, CSV or Feather file, a folder or glob or a list of those, a `CSV`, a Polars
            lazy frame, an Arrow dataset or reader, and a DuckDB relation or result.
        family: a name or a family object. With `main` = log mean: "poisson", "geometric",
            "negbin" (variance μ + μ²/θ), "negbin1" (μ(1 + φ)), "genpoisson" (μφ²), "cmp_mean",
            "gamma" (μ²/shape), "inverse_gaussian" (φμ³) and "tweedie" (φμ^p). With log λ: "cmp".
            With the logit of the mean: "binomial", "betabinomial" and "beta". With the mean of the
            response or its log: "gaussian" and "lognormal". For two counts, cbind(a, b):
            "bivariate_poisson" or a `Copula`.
        inflate: a formula for the probability of an extra zero, such as "~ z", or a formula
            for each inflated value, such as {0: "~ z", 6: "~ 1"}. `Local("z")` makes the
            probability a smooth function of z, and `Tied()` a function of the main predictor.
            For a pair it inflates (0, 0), or is a `Diagonal`.
        hurdle: like `inflate`, but the family loses those values. The part still models the
            probability *of* the value, so its signs are opposite to pscl's.
        truncate: a value, or several, that cannot be observed.
        dispersion: a formula for the log of θ, φ, ν, σ, the shape or the precision;
            "~ 1" by default.
        link: of the main part's mean or probability, in place of the family's own: "identity",
            "sqrt", "inverse", "1/mu^2", any of those of `zero_link`, or a `core.Link`.
        zero_link: "logit", "probit", "cloglog", "loglog", "cauchit", "log" or a `core.Link`.
            Several inflated values are baseline-category logits against the family.
        form: "mixture"; "modified", where the zero part is -log(1 - π) and π may be negative; or
            "marginal", where the main part is the log of the overall mean.
        weights: a column name or an array of frequencies; weight 3 equals three copies.
        prior_weights: a column name or an array of positive numbers that divide each row's
            variance, as the weights of R's `glm` do; for "lognormal", that of its log. They also
            apply to "gaussian", "gamma", "inverse_gaussian" and "tweedie", and are no frequencies.
        method: "newton", "em" (accelerated), "plain_em", "lbfgs", or "adam", whose minibatches
            L-BFGS finishes.
        cov: "observed", "robust" (HC0) or "cluster" (HC0 × G/(G−1)). The default is "observed",
            or "cluster" if `cluster` is given. "none" lets L-BFGS and Adam do without a Hessian.
            There are also "hc1", "hc2", "hc3", "quasi" and `NeweyWest`, and for few clusters
            "cluster_t" and "jackknife", which refer to Student's t on G − 1 degrees of freedom.
        cluster: a column name or an array of labels; or a list of names, for errors that allow for
            each of those clusterings. In a survey, it gives the primary sampling units.
        sampling_weights: of a survey: the inverse of each row's probability of being sampled. The
            errors are then design-based.
        strata: of a survey: a column name or an array of labels.
        survey: the rest of a design, such as a domain or replicate weights, as a `Survey`.
        functions: your own functions for the formulas to call, by name.
        start: starting coefficients for every part, as {part: values} or another fit's `coef`.
        starts: how many starts to climb from, scattered around the first. The best fit is kept.
        max_steps: when to give up; by default 300 for Newton's method, and more for the others.
        smoothing: what chooses the smoothing parameters of s() and te(): "laplace" (the marginal
            likelihood; the default), "gcv" or "ubre". Or their values by (part, term), such as
            another fit's `smoothing_parameters`.
        mesh: the devices that share the rows: a JAX mesh, a list, or "all" for those of every
            process. By default, this process's.
        precision: "float32" keeps the designs and climbs in that type, and finishes in float64.
        parts: formulas for parts that have no argument of their own, such as {"shared": "~ x"}.
        dependence: `GEE()`, `INGARCH()`, `MarkovSwitching()`, `AR1()` or `AR(order)`.
        time: the column of each row's time, a whole number.
        group: the column that tells the series of a panel, or the groups of a GEE.
        quadrature: adaptive Gauss-Hermite nodes for each random effect; 1 is Laplace's method. With
            one grouping factor of 1 to 4 effects the default is 15, 9, 5 or 3, and else 1.
        reml: restricted maximum likelihood, for a model with random effects. Laplace's method
            integrates out the main coefficients too, under a flat prior, as in glmmTMB. `loglik`
            then compares only between such fits with the same main part.
        marginalized: with a log link, lowers a group's main predictor by half the variance that
            the random effects add to it, so that exp(x'b) is the mean over the groups.
        structures: covariance structures for the formulas to call, by name, such as
            {"phylo": KnownCovariance(matrix)} for the term phylo(1 | species).
        penalty: "lasso", "elastic_net", "adaptive_lasso", "scad" or "mcp", a `Penalty`, or a dict
            of those by part. The fit then has exact zeros and no standard errors; see
            `Fit.refit`. Or your own smooth function of the coefficients, in `jax.numpy`, such as
            lambda coef: coef["main", "x"] ** 2. It is subtracted from the whole log-likelihood.
        tune: what chooses its strength: "bic" (the default), "ebic", "cv" or a `Tuning`.
        firth: adds Jeffreys' penalty, half the log-determinant of the expected information, which
            keeps the estimates finite under separation. The errors are then those of the expected
            information, and `loglik` is without the penalty.
        fixed: values for coefficients that are not to be estimated, by (part, term) as in
            `Fit.coef`, such as {("dispersion", "Intercept"): log(2)} for θ = 2.
        nonlinear: a starting value for each named parameter. A formula that uses one is read as
            arithmetic, as in "y ~ a + b * exp(-rate * t)", and gives the part's predictor, on the
            scale of its link. In another part's, `main` is the main predictor. Each parameter is
            a part of `Fit.coef`, to which `parts=` can give a formula.
        constraints: linear equations and inequalities in the coefficients, named as in
            `wald_test`, such as "0 <= x <= 1, zero.x = -x". Every bound is closed.
        equation: your own estimating function, in `jax.numpy`. It takes a row, which has `y`,
            `mean`, `variance`, `loglik` and `law`, and `eta` and `score` by part. It returns what
            replaces the main part's score, or a dict of those by part. The estimates make the sum
            of that times each column zero. They have sandwich errors and no likelihood.
        absorb: factors whose levels each add a fixed effect to the main predictor, such as
            "~ firm + year", "~ exporter:year" or, with a slope for each level, "~ (1 + t | firm)".
            Or such formulas by part, as {"main": "~ firm", "zero": "~ year"}. The effects take the
            place of the intercept, and `Fit.absorbed_effects` has them in place of `Fit.coef`.
        checkpoint: for streamed data, a folder in which to keep the result of each pass. The same
            call then resumes from there, if an earlier one was interrupted.

    Returns:
        The fit. If it is at a boundary, is separated or failed, there is also a `FitWarning`.

    Raises:
        ValueError: for bad data, formulas or arguments.
    """
    crossed_clusters = _names_in(cluster, data)
    if crossed_clusters and len(crossed_clusters) == 1:
        cluster, crossed_clusters = crossed_clusters[0], None
    cov = "robust" if isinstance(cov, str) and cov == "hc0" else cov
    data, prior_weights = as_column(data, prior_weights, source_of)
    specification = specification_of(ModelArguments.among(locals()))
    features, starts = specification.features, check_integer("starts", starts)
    solver = Solver.of(method, max_steps).in_precision(precision)
    specification.check_method(method)
    require_options(features, start, starts, solver.single)
    source = source_of(data)
    # Whatever can be streamed can share the rows among devices that way.
    asked = {Operation.COVARIANCE: cov, Operation.MESH: mesh if source is None else None}
    for operation, given in asked.items():
        if given is not None:
            features.require(operation)
    cluster, functions = clusters_for(specification, cluster), check_functions(functions)
    cov, devices = resolve_covariance(cov, cluster, specification), Devices.of(mesh)
    if source is not None:
        from zijax.results.pass_log import checkpoint_at
        from zijax.streaming.reader import StreamRequest
        from zijax.streaming.solving import solve_streamed

        request = StreamRequest(specification, source, weights, cluster, functions)
        resuming = checkpoint_at(checkpoint, source, devices)
        fitted = solve_streamed(request, cov, start, solver, starts, devices, resuming, max_steps)
    elif checkpoint is not None:
        raise ModelError("checkpoint= applies to streamed data, and these are in memory.")
    else:
        given = specification, as_table(data), weights, cluster, functions
        found = None
        if _suits_the_device(given[1], weights, devices):
            from zijax.resident.solving import solve_resident

            found = solve_resident(given, cov, start, solver, starts, devices)
        fitted = found or solve_table(given, max_steps, cov, start, solver, starts, devices)
    warn_of(fitted)
    return Fit(fitted)


def load(
    path: str | os.PathLike,
    *,
    family: Family | FamilyOption | None = None,
    link: Link | None = None,
    zero_link: Link | None = None,
    functions: Mapping[str, Callable] | None = None,
    networks: "Mapping[str, Network] | None" = None,
    structures: Mapping[str, StructureOption] | None = None,
    penalty: Callable | None = None,
    equation: Callable | None = None,
) -> "Fit | Posterior | Study | NetworkFit | Tree":
    """Open a saved fit, posterior, network or tree, or a `Study` from its checkpoint folder.

    Loading runs no code from any of them.

    Args:
        family: needed if the fit used a family of your own.
        link: needed if it used a `core.Link`.
        zero_link: likewise.
        functions: needed to predict new data if the formulas call functions of your own, and
            at once if a nonlinear formula passes one a parameter.
        networks: needed if a network has a module of your own, as `fit_network` took them.
        structures: needed if the fit used a `CovarianceStructure` of your own, by the same name.
        penalty: needed if the fit's was a function of your own.
        equation: needed if the fit had one.

    Raises:
        FileFormatError: if the file is damaged, or comes from a newer release.
    """
    from zijax.results import archive, storage
    from zijax.results.stored_model import OwnLink
    from zijax.studies.checkpoint import Checkpoint
    from zijax.studies.results import Study

    kind = archive.kind_of(path)
    if networks is not None and kind != storage.NETWORK_KIND and os.path.exists(path):
        raise ModelError("networks= applies to a saved network, and this is not one.")
    if structures is not None and not isinstance(structures, Mapping):
        raise ModelError("structures must map names to structures, as it did for the fit.")
    if structures is not None and kind != storage.KIND and (kind or os.path.isdir(path)):
        raise ModelError("structures= applies to a saved fit, and this is not one.")
    code = {"penalty": penalty, "equation": equation}
    if any(code.values()) and kind != storage.KIND and (kind or os.path.isdir(path)):
        raise ModelError("penalty= and equation= apply to a saved fit, and this is not one.")
    if os.path.isdir(path):
        if family is not None or functions is not None or (link, zero_link) != (None, None):
            raise ModelError("A study's results need neither family= nor functions= nor link=.")
        return Study(Checkpoint(path).read())
    if family is not None:
        resolve_family(family)  # so that its faults are not taken for the file's
    if link is not None or zero_link is not None:
        family = OwnLink(family, link, zero_link)
    if kind == storage.NETWORK_KIND:
        from zijax.learning import stored_network

        return stored_network.load(path, family, functions or {}, networks)
    if kind == storage.TREE_KIND:
        from zijax.learning import stored_tree

        return stored_tree.load(path, family, functions or {})
    if kind == storage.POSTERIOR_KIND:
        from zijax.bayes import Posterior
        from zijax.bayes.storage import load as load_record

        return Posterior(load_record(path, family, functions or {}))
    return Fit(storage.load(path, family, functions or {}, structures, code))
