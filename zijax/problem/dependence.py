"""What a user can say about how the rows depend on each other."""

import dataclasses
import re
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

from zijax.errors import FormulaError, ModelError, check_choice, check_integer
from zijax.families import Family
from zijax.features.gee.equations import Working
from zijax.features.mixed import latent
from zijax.features.mixed.latent import Latent
from zijax.features.mixed.terms import RandomTerm, take_random_terms
from zijax.features.series import switching
from zijax.features.series.ingarch import Feedback
from zijax.formula.parser import right_side
from zijax.formula.syntax import NAME, STRING
from zijax.models.inflation import Inflated
from zijax.models.pair import is_pair
from zijax.models.wrapper import Wrapper


@dataclass(frozen=True)
class GEE:
    """Marginal means by generalized estimating equations, with sandwich errors over `group`.

    Args:
        working: the correlation within a group: "independence", "exchangeable", or "ar1", which
            needs `time`.
        correlation: fixes it, for every part. In a `Scenario` it is that of the Gaussian copula
            from which the responses are drawn.
    """

    working: str = "exchangeable"
    correlation: float | None = None

    def __post_init__(self) -> None:
        check_choice("working", self.working, ("independence", "exchangeable", "ar1"))
        if (given := self.correlation) is None:
            return
        if self.working == "independence" or not isinstance(given, Real) or not abs(given) < 1:
            raise ModelError(
                "correlation must lie between -1 and 1, and needs a working structure."
            )
        vars(self)["correlation"] = float(given)


@dataclass(frozen=True)
class INGARCH:
    """The family's mean is λ(t) = exp(main) + Σ α_i y(t - i) + Σ β_j λ(t - j).

    The parts `past_count_i` and `past_mean_j` are log α_i and log β_j.

    Args:
        counts: the number of past responses.
        means: the number of past means; 0 gives an INARCH model.
    """

    counts: int = 1
    means: int = 1

    def __post_init__(self) -> None:
        vars(self).update(
            counts=check_integer("counts", self.counts), means=check_integer("means", self.means, 0)
        )


@dataclass(frozen=True)
class MarkovSwitching:
    """Whether a row is one of the inflated follows a hidden Markov chain.

    Its log-odds are the inflation part, plus the part `persistence` if the row before was inflated.
    """

    persistence: str = "~ 1"

    def __post_init__(self) -> None:
        right_side(self.persistence, "persistence")


@dataclass(frozen=True)
class AR1:
    """A stationary normal state is added to a part. States k times apart have correlation ρ^k."""

    part: str = "main"


Dependence = GEE | INGARCH | MarkovSwitching | AR1
KINDS = {kind.__name__: kind for kind in (GEE, INGARCH, MarkovSwitching, AR1)}


class Lag(NamedTuple):
    column: str
    distance: int

    @property
    def name(self) -> str:
        return f"lag({self.column}{f', {self.distance}' * (self.distance > 1)})"


_LAG = re.compile(
    rf"(?P<call>lag\s*\()(?:\s*(?P<column>{NAME})\s*(?:,\s*(?:k\s*=\s*)?(?P<distance>\d+)\s*)?\))?"
    rf"|{STRING}|{NAME}"
)


def _take_lags(text: str, lags: list[Lag]) -> str:
    """Each call becomes the name of a column that the data will be given."""

    def as_column(match: re.Match) -> str:
        if not match["call"]:
            return match.group()
        if not match["column"] or not int(match["distance"] or 1):
            raise FormulaError(
                f"In {text!r}, lag takes a column and a positive whole number, as in lag(y) or "
                "lag(y, 2). Transform it outside: log1p(lag(y))."
            )
        lags.append(Lag(match["column"].strip("`"), int(match["distance"] or 1)))
        return f"``{lags[-1].name}``"

    return _LAG.sub(as_column, text)


@dataclass(frozen=True)
class Structure:
    """Empty for independent rows."""

    random: tuple[RandomTerm, ...] = ()
    dependence: Dependence | None = None
    lags: tuple[Lag, ...] = ()
    time: str | None = None
    group: str | None = None
    quadrature: int | None = None

    def __bool__(self) -> bool:
        return bool(self.random or self.dependence or self.lags)

    @property
    def is_latent(self) -> bool:
        return bool(self.random) or isinstance(self.dependence, AR1)

    @property
    def keys(self) -> list[str]:
        """The columns that place a row in its series."""
        return [name for name in (self.group, self.time) if name is not None]

    @property
    def grouping_columns(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.random for name in term.factor))

    @property
    def label_columns(self) -> list[str]:
        """Those whose values only tell groups apart."""
        return [name for name in self.columns if name != self.time]

    @property
    def columns(self) -> list[str]:
        """Those that say which rows belong together."""
        return list(dict.fromkeys([*self.keys, *self.grouping_columns]))

    @property
    def notes(self) -> list[str]:
        """For a title."""
        match self.dependence:
            case GEE(working):
                notes = [f"GEE with {working} working correlation"]
            case INGARCH(counts, means):
                notes = [f"INGARCH({counts}, {means})"]
            case MarkovSwitching():
                notes = ["Markov switching"]
            case _:
                notes = ["latent AR(1) state"] * isinstance(self.dependence, AR1)
        return ["random effects"] * bool(self.random) + notes

    def wrap(self, law: Family) -> Family:
        """Random effects get their blocks once the data are known."""
        match self.dependence:
            case GEE(working, correlation):
                return Working(law, working, correlation)
            case INGARCH(counts, means):
                return Feedback(law, counts, means)
            case MarkovSwitching():
                return switching.Switching(law)
        return Latent(law) if self.is_latent else law

    def own_formulas(self, law: Family) -> dict[str, str]:
        if isinstance(self.dependence, MarkovSwitching):
            return {switching.PART: right_side(self.dependence.persistence, "persistence")}
        own = self.wrap(law).parts[len(law.parts) :]
        return {part: "0" if part == latent.PART else "1" for part in own}

    def stored(self) -> dict[str, Any]:
        given = self.dependence
        return vars(self) | {"dependence": given and [type(given).__name__, vars(given)]}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Structure":
        given = stored["dependence"]
        return cls(
            tuple(RandomTerm(p, e, tuple(f), *rest) for p, e, f, *rest in stored["random"]),
            given and KINDS[given[0]](**given[1]),
            tuple(Lag(*lag) for lag in stored["lags"]),
            *(stored[key] for key in ("time", "group", "quadrature")),
        )


def _check_arguments(structure: Structure) -> None:
    dependence, is_gee = structure.dependence, isinstance(structure.dependence, GEE)
    name = type(dependence).__name__
    timed = dependence is not None and getattr(dependence, "working", "ar1") == "ar1"
    if timed and structure.time is None:
        raise ModelError(f"This {name} needs time=, the column of each row's time.")
    if structure.time is not None and not (timed or structure.lags):
        raise ModelError("time= applies to lag() in a formula, or to a dependence= over time.")
    if is_gee and structure.group is None:
        raise ModelError("GEE needs group=, the column that says which rows are correlated.")
    if structure.group is not None and not (is_gee or structure.time):
        raise ModelError(
            "group= names the series of a panel, or the groups of a GEE. For random effects write "
            "(1 | g), and for robust errors pass cluster=."
        )
    if structure.random and dependence and not isinstance(dependence, AR1):
        raise ModelError(
            f"Random effects cannot be combined with {name}. AR1 and lag() allow them."
        )
    factors: dict[Any, frozenset[str]] = {}
    for term in (term for term in structure.random if term.tag):
        if factors.setdefault(term.tag, frozenset(term.factor)) != frozenset(term.factor):
            raise FormulaError(f"The tag {term.tag!r} joins effects of different groups.")
    if structure.quadrature is not None:
        if not structure.is_latent:
            raise ModelError("quadrature= needs a random effect such as (1 | g) to apply to.")
        if structure.quadrature > 200:
            raise ModelError(f"quadrature can be at most 200, not {structure.quadrature}.")


def _check_law(dependence: Dependence | None, law: Family) -> None:
    mixture = type(law) is Inflated
    match dependence:
        case GEE() if is_pair(law):
            raise ModelError("GEE takes one response. Give a pair cluster=, or random effects.")
        case INGARCH():
            inner = law.family if mixture and law.values == (0,) else law  # type: ignore[attr-defined]
            if isinstance(inner, Wrapper) or not inner.has_log_mean:
                raise ModelError(
                    "INGARCH needs a family that is known by its log mean, with nothing but "
                    "inflate= at zero. lag() in a formula serves any model."
                )
        case MarkovSwitching() if not (mixture and len(law.values) == 1 and law.link == "logit"):  # type: ignore[attr-defined]
            raise ModelError(
                "MarkovSwitching needs one inflated value, as by inflate='~ 1', with "
                "zero_link='logit' and form='mixture'."
            )
        case AR1(part):
            check_choice("AR1's part", part, law.parts)


def read_structure(
    formulas: dict[str, str], law: Family, dependence: Any, time: Any, group: Any, quadrature: Any
) -> tuple[dict[str, str], Structure]:
    """The formulas of the fixed effects, those of the structure's own parts among them."""
    if not (dependence is None or isinstance(dependence, Dependence)):  # type: ignore[arg-type,misc]
        raise ModelError(
            f"dependence must be one of zijax's {', '.join(KINDS)}, not {dependence!r}."
        )
    if not all(name is None or isinstance(name, str) for name in (time, group)):
        raise ModelError("time= and group= are the names of columns.")
    _check_law(dependence, law)
    quadrature = None if quadrature is None else check_integer("quadrature", quadrature)
    structure = Structure((), dependence, (), time, group, quadrature)
    formulas, random = formulas | structure.own_formulas(law), []
    lags: list[Lag] = []
    for part, text in formulas.items():
        text = text if time is None else _take_lags(text, lags)
        formulas[part], terms = take_random_terms(part, text)
        random += terms
    if lagged := [term.effects for term in random if "``" in term.effects + "".join(term.factor)]:
        raise FormulaError(
            f"A random effect cannot hold a lag, as {lagged[0].replace('`', '')!r} does."
        )
    structure = dataclasses.replace(structure, random=(*random,), lags=(*dict.fromkeys(lags),))
    _check_arguments(structure)
    return structure.own_formulas(law) | formulas, structure


def groups_and_clusters(dependence: Any, group: Any, cluster: Any) -> tuple[Any, Any]:
    """For a GEE, either stands in for the other."""
    if not isinstance(dependence, GEE):
        return group, cluster
    if group is None and isinstance(cluster, str):
        return cluster, cluster
    return group, group if cluster is None else cluster
