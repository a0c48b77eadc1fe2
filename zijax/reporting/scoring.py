"""How well fits predict rows that they did not see."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from zijax.compilation.users_code import unchanging_code
from zijax.errors import DataError, ModelError, check_choice, warn
from zijax.formula.columns import Numbers
from zijax.formula.inputs import TableLike
from zijax.inference.inputs import NumbersOrName
from zijax.reporting import deviances
from zijax.reporting.held_out import ScoredRows, held_out
from zijax.reporting.named import Name, by_name, listed
from zijax.reporting.ordering import RateBins
from zijax.reporting.predictive import PredictiveLaw
from zijax.streaming.sources import source_of

if TYPE_CHECKING:
    from zijax.reporting.predictive import Scored

KINDS = ("log_score", "rps", "deviance", "gini", "predicted", "observed")
_BY_ROW = ("log_score", "rps")
"""These are means over the observations, and the others over the exposure."""


def _masses(law: PredictiveLaw, y: Numbers) -> Numbers:
    support = law.law.support
    return support.discrete | np.isin(y, np.array(support.added))


def _obstacle(kind: str, rows: ScoredRows) -> str | None:
    """Why these rows can have no such score."""
    if kind != "log_score" and rows.y.ndim > 1:
        return f"A pair has no {kind!r}. Score fit.member(1) and fit.member(2) for that."
    if kind == "gini" and rows.y.min() < 0:
        return "A Gini index needs responses that are not negative."
    first, *others = (_masses(law, rows.y) for law in rows.laws.values())
    if kind == "log_score" and any(np.any(own != first) for own in others):
        return (
            "One fit gives a probability where another gives a density, so their log scores do "
            "not compare. Go by 'rps', or score them apart."
        )
    return None


def _kinds(kinds: str | Iterable[str] | None, rows: ScoredRows) -> list[str]:
    if kinds is None:
        return [kind for kind in KINDS if _obstacle(kind, rows) is None]
    if not (chosen := listed("kinds", kinds)):
        raise ModelError("kinds names no score.")
    for kind in chosen:
        check_choice("kinds", kind, KINDS)
        if why := _obstacle(kind, rows):
            raise ModelError(why)
    return list(dict.fromkeys(chosen))


def _power(power: float | None, kinds: list[str], rows: ScoredRows) -> float:
    if power is None:
        return deviances.usual_power([own.law for own in rows.laws.values()])
    if "deviance" not in kinds:
        raise ModelError("power= applies to the deviance, which is not among the scores.")
    if rows.trials is not None:
        raise ModelError(
            "power= does not apply to a binomial response, which has its own deviance."
        )
    return deviances.check_power(power, rows.y)


def _total_deviance(rows: ScoredRows, mean: Numbers, power: float) -> float:
    if rows.trials is None:
        return rows.volumes @ deviances.tweedie_deviance(
            rows.rates(rows.y), rows.rates(mean), power
        )
    return rows.weights @ deviances.binomial_deviance(rows.y, mean, rows.trials)


@dataclass
class _ScoreSums:
    """Of one fit, over one batch of rows or many."""

    rates: RateBins
    sums: dict[str, float] = field(default_factory=dict)

    def add(self, law: PredictiveLaw, rows: ScoredRows, kinds: list[str], power: float) -> None:
        mean = law.expected("mean") if {*kinds} - {"log_score", "observed"} else rows.y

        def total(kind: str) -> float:
            match kind:
                case "log_score":
                    return rows.weights @ law.log_probabilities(rows.y)
                case "rps":
                    return rows.weights @ law.ranked_scores(rows.y, mean)
                case "deviance":
                    return _total_deviance(rows, mean, power)
            return rows.totals(mean if kind == "predicted" else rows.y).sum()

        new = {kind: total(kind) for kind in kinds if kind != "gini"}
        new |= {"nobs": rows.weights.sum(), "volume": rows.volumes.sum()}
        self.sums = {name: self.sums.get(name, 0) + value for name, value in new.items()}
        if "gini" in kinds:
            self.rates.add(rows.rates(mean), rows.volumes, rows.totals(rows.y))

    def score(self, kind: str) -> float:
        if kind == "gini":
            return self.rates.gini()
        return float(self.sums[kind] / self.sums["nobs" if kind in _BY_ROW else "volume"])


def _table(
    batches: Iterable[ScoredRows],
    kinds: list[str] | None,
    power: float | None,
    most_rates: float,
) -> pd.DataFrame:
    totals: dict[Hashable, _ScoreSums] = defaultdict(lambda: _ScoreSums(RateBins(most_rates)))
    chosen, is_empty = [*KINDS], True
    for rows in batches:
        # By default, a score that one batch cannot have is left out.
        chosen = [kind for kind in _kinds(kinds, rows) if kind in chosen]
        own_power, is_empty = _power(power, chosen, rows), is_empty and not rows.y.any()
        for name, law in rows.laws.items():
            totals[name].add(law, rows, chosen, own_power)
    if not totals:
        raise DataError("No row of the data is complete and has weight.")
    found = {name: {kind: own.score(kind) for kind in chosen} for name, own in totals.items()}
    for name, own in found.items():
        if lost := [kind for kind, value in own.items() if np.isnan(value)]:
            has_no_gini = lost == ["gini"] and is_empty
            why = (
                "every response is 0" if has_no_gini else "some rows have no law, or an extreme one"
            )
            warn(f"The {lost[0]!r} of {name!r} is NaN, since {why}.")
    index = pd.Index(list(found), name="model", tupleize_cols=False)
    nobs = next(iter(totals.values())).sums["nobs"]
    return pd.DataFrame(list(found.values()), index).assign(nobs=nobs)


@unchanging_code()
def scores(
    fits: Scored | Mapping[Name, Scored] | Sequence[Scored],
    data: TableLike,
    kinds: str | Iterable[str] | None = None,
    *,
    weights: NumbersOrName | None = None,
    exposure: NumbersOrName | None = None,
    power: float | None = None,
    random: str | None = None,
) -> pd.DataFrame:
    """A row of scores for each fit, tree, network or posterior, on the complete rows of `data`.

    All are scored on the same rows, and `nobs` is the sum of their weights.

    Args:
        data: a table, or files and the like, which are streamed as in `zijax.fit`.
        kinds: by default, all that apply. "log_score" is the mean log-probability of a response,
            and "rps" the mean ranked probability score, which for amounts is the CRPS. "deviance"
            is the mean unit deviance of the predicted mean. "gini" is twice the area between the
            diagonal and the Lorenz curve of the responses, in the order of the predicted rates.
            "predicted" and "observed" are the overall rates. A higher log score or Gini index is
            better, and so is a lower RPS or deviance.
        weights: how many observations each row stands for, as in `Fit.effects`.
        exposure: each row's time or amount at risk, if the response is a total over it. The
            deviance, the Gini index and the rates are then for a unit of exposure. It changes no
            prediction, so the formula needs its own offset. By default it is a binomial's trials,
            or the prior weights of a fit that has those.
        power: of the deviance's variance function: 0 for the squared error, 1 for Poisson, 2 for
            gamma. By default it is 0 if a response can be negative, 1 for counts, a Tweedie
            family's fixed power, 1.5 for other amounts with zeros, and 2 for positive ones.
        random: as in `Fit.predict`, for the fits that have random effects.
    """
    named: Mapping[Hashable, object] = by_name(fits)
    asked = None if kinds is None else listed("kinds", kinds)
    if (source := source_of(data)) is None:
        return _table([held_out(named, data, weights, exposure, random)], asked, power, np.inf)
    from zijax.reporting.streamed_scores import MOST_RATES, scored_batches

    with scored_batches(named, source, weights, exposure, random) as batches:
        return _table(batches, asked, power, MOST_RATES)
