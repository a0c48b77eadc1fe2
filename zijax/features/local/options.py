"""`Local`, and the checks of its options."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from zijax.errors import FormulaError, ModelError, check_choice, check_integer
from zijax.features.local.bandwidth import RULES
from zijax.features.local.windows import KERNELS
from zijax.formula.inputs import NumbersLike
from zijax.formula.parser import parse_terms
from zijax.formula.table import read_numbers
from zijax.inference.points import PointsLike, read_points
from zijax.problem.options import PartOption
from zijax.results.archive import Stored

_MOST_KNOTS = 2500


def _covariates(given: tuple) -> tuple[str, ...]:
    listed = given[0] if len(given) == 1 and isinstance(given[0], list | tuple) else given
    if not listed or not all(isinstance(text, str) and text.strip("~ ") for text in listed):
        raise ModelError("Local needs one or two covariates, as in Local('x', bandwidth=0.1).")
    parsed = parse_terms(" + ".join(text.strip().removeprefix("~") for text in listed))
    terms = [term for term in parsed.terms if term]
    if parsed.offsets or not 1 <= len(terms) <= 2 or any(len(term) > 1 for term in terms):
        raise FormulaError(
            f"Local takes one or two covariates, without interactions or offsets, not {given!r}."
        )
    return tuple(term[0] for term in terms)


def _listed(
    given: PointsLike, what: str, covariates: int, positive: bool
) -> tuple[tuple[float, ...], ...]:
    points = read_points(given, what, covariates).T
    if positive and not np.all((points > 1e-100) & (points < 1e100)):
        raise ModelError(f"{what} must be positive, and of a sane size.")
    if len(np.unique(points, axis=0)) < len(points):
        raise ModelError(f"{what} repeats a value.")
    return tuple(map(tuple, points.tolist()))


@dataclass(frozen=True, init=False)
class Local(PartOption):
    """A mixing probability whose log-odds are a smooth function of one or two covariates.

    Give it to `inflate=` or `hurdle=`, alone for zeros or as {k: Local(...)}.

    Args:
        covariates: numeric columns or expressions, such as "log(x)".
        bandwidth: in the covariate's units: the standard deviation of a Gaussian kernel, and half
            the width of the others; a pair for two covariates. "cv" cross-validates it, "under"
            multiplies that by n^(-2/15), and "over" doubles it.
        kernel: "gaussian", "epanechnikov" or "uniform".
        degree: of the local polynomial in the log-odds: 0, 1 or 2.
        estimator: "three_step" (Roemmele, 2019) or "profile" likelihood. The first is the default
            where it applies: at degree 0, in a family without a dispersion.
        at: the points whose log-odds stand in `fit.coef`; by default a few round values.
        grid: the number of knots along each covariate; by default, what the bandwidth needs.
        candidates: the bandwidths to cross-validate; by default 16, from narrow to global.
        folds: 5 by default.
        repeats: of the cross-validation; by default 3, or 1 above 10,000 observations.
        seed: deals the folds; 0 by default.
    """

    covariates: tuple[str, ...]
    bandwidth: str | tuple[float, ...]
    kernel: str
    degree: int
    estimator: str | None
    at: tuple[tuple[float, ...], ...] | None
    grid: int | None
    candidates: tuple[tuple[float, ...], ...] | None
    folds: int | None
    repeats: int | None
    seed: int | None

    def __init__(
        self,
        *covariates: str | Iterable[str],
        bandwidth: str | NumbersLike = "cv",
        kernel: str = "gaussian",
        degree: int = 1,
        estimator: str | None = None,
        at: PointsLike | None = None,
        grid: int | None = None,
        candidates: PointsLike | None = None,
        folds: int | None = None,
        repeats: int | None = None,
        seed: int | None = None,
    ):
        count = len(texts := _covariates(covariates))
        check_choice("kernel", kernel, KERNELS)
        if check_integer("degree", degree, 0) > 2:
            raise ModelError(f"degree must be 0, 1 or 2, not {degree}.")
        if estimator is not None:
            check_choice("estimator", estimator, ("three_step", "profile"))
        if isinstance(bandwidth, str):
            check_choice("bandwidth", bandwidth, RULES)
        else:
            if not all(option is None for option in (candidates, folds, repeats, seed)):
                raise ModelError("A given bandwidth takes no candidates, folds, repeats or seed.")
            widths = read_numbers(bandwidth, "bandwidth")
            if len(widths) not in (1, count):
                raise ModelError(
                    "Give one bandwidth for each covariate, or several as candidates=."
                )
            widths = np.resize(widths, count)
            (bandwidth,) = _listed(widths, "bandwidth", count, True)
        least = {"grid": (grid, 3), "folds": (folds, 2), "repeats": (repeats, 1), "seed": (seed, 0)}
        vars(self).update(
            {k: v if v is None else check_integer(k, v, low) for k, (v, low) in least.items()},
            covariates=texts,
            bandwidth=bandwidth,
            kernel=kernel,
            degree=int(degree),
            estimator=estimator,
            at=None if at is None else _listed(at, "at", count, False),
            candidates=None
            if candidates is None
            else _listed(candidates, "candidates", count, True),
        )
        if (self.grid or 0) ** count > _MOST_KNOTS:
            raise ModelError(f"grid={grid} makes more than {_MOST_KNOTS:,} knots.")
        if (self.folds or 5) * (self.repeats or 3) > 500:
            raise ModelError("folds times repeats can be at most 500.")

    def _formula(self) -> str:
        return " + ".join(["0", *self.covariates])


def options_of(local: Local) -> Stored:
    """What a file records of it. The keys are the file format."""
    return {
        "covariates": local.covariates,
        "bandwidth": local.bandwidth,
        "kernel": local.kernel,
        "degree": local.degree,
        "estimator": local.estimator,
        "at": local.at,
        "grid": local.grid,
        "candidates": local.candidates,
        "folds": local.folds,
        "repeats": local.repeats,
        "seed": local.seed,
    }


def from_options(options: Stored) -> Local:
    flat = {
        key: np.ravel(options[key])
        for key in ("at", "candidates")
        if options[key] is not None and len(options["covariates"]) == 1
    }
    rest: Stored = {key: value for key, value in (options | flat).items() if key != "covariates"}
    return Local(*options["covariates"], **rest)


def estimator_of(local: Local, parts: int) -> str:
    applies = local.degree == 0 and parts == 1
    if local.estimator == "three_step" and not applies:
        raise ModelError("The three-step estimator needs degree=0 and a family without dispersion.")
    return local.estimator or ("three_step" if applies else "profile")
