"""Marginal means or their contrasts, as users see them."""

import math
import textwrap
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from html import escape

import numpy as np
import pandas as pd

from zijax.errors import ModelError, check_choice, check_level
from zijax.inference.fitted import Fitted
from zijax.means import contrasts
from zijax.means.adjustments import ADJUSTMENTS
from zijax.means.contrasts import Contrasts, Custom
from zijax.means.estimates import Estimates, Weights
from zijax.means.grid import Levels, Names, combination_at, combinations, places_in, read_names
from zijax.means.scales import LOG, LOGIT, Scale, log, logit
from zijax.means.table import columns_of, warn_of_gaps
from zijax.parallel.memory import require_memory

_COMPARISONS = {"difference": "contrasts", "ratio": "ratios", "odds_ratio": "odds ratios"}
_FAMILIES: dict[str, Callable[[Levels, str], Contrasts]] = {
    "pairs": contrasts.pairs,
    "consecutive": contrasts.consecutive,
    "against": contrasts.against,
    "polynomial": lambda levels, _: contrasts.polynomial(levels),
}
_Builder = Callable[[Levels, str], Contrasts | dict[str, Contrasts]]
"""From the levels to compare and the sign between two names. An interaction has several factors."""


@dataclass(frozen=True)
class Contents:
    """What a table of means or contrasts is made from."""

    fitted: Fitted
    estimates: Estimates
    compared: Levels
    by: Levels
    scale: Scale
    is_link: bool
    words: str
    notes: list[str]
    level: float
    null: float | None = None
    """The shown value that the rows are tested against, if they are tested."""
    is_contrast: bool = False

    def on_scale_of(self, comparison: str) -> Estimates:
        """The estimates on the scale where this comparison is a difference."""
        check_choice("comparison", comparison, _COMPARISONS)
        found, back = self.estimates, self.scale.back
        if self.scale == {"ratio": LOG, "odds_ratio": LOGIT}.get(comparison):
            return found
        found = found if back is None else found.mapped(self.fitted, *back(found.values))
        if comparison == "difference":
            return found
        if self.is_link:
            raise ModelError(
                f"comparison={comparison!r} does not apply on scale='link'. Use scale='response'."
            )
        if comparison == "odds_ratio" and (self.scale.low, self.scale.high) != (0, 1):
            raise ModelError("comparison='odds_ratio' needs probabilities. Use 'ratio'.")
        if np.any((found.values <= 0) & ~found.inestimable & ~found.at_limit):
            raise ModelError("Some of these estimates are not positive. Compare their differences.")
        return found.mapped(self.fitted, *(log if comparison == "ratio" else logit)(found.values))


class Means:
    """Estimated marginal means, from `Fit.means`, or contrasts among them.

    Each method compares the rows within each `by` group, and returns another `Means`. They share
    these arguments:

    - `comparison` is "difference", "ratio" or, for probabilities, "odds_ratio". It applies to the
      estimates as the table shows them. Ratios are tested and given intervals on the log scale.
    - `adjust` is "tukey", "dunnett", "holm", "bonferroni", "fdr" or "none". It applies within each
      `by` group, to p-values and intervals. "holm" and "fdr" give Bonferroni's intervals.
    - `by` names other label columns to form the groups; `[]` makes one group of all the rows.
    - `level` is that of the intervals, by default as it was for these rows.
    """

    def __init__(self, contents: Contents, adjust: str, pairs: Weights | None = None):
        check_choice("adjust", adjust, ADJUSTMENTS)
        if adjust == "tukey" and pairs is None:
            raise ModelError("adjust='tukey' applies only to pairs(). 'dunnett' suits any family.")
        if adjust in ("holm", "fdr") and contents.null is None:
            raise ModelError(
                f"adjust={adjust!r} is for p-values, and means have none. Use 'bonferroni' or "
                "'dunnett' for their intervals, or give adjust= to pairs()."
            )
        size, levels = math.prod(map(len, contents.compared.values())), contents.compared
        columns, inestimable = columns_of(
            contents.fitted, contents.estimates, contents.scale, size, adjust, contents.level, pairs
        )
        if contents.null is None:
            del columns["statistic"], columns["p_value"]
        names = contrasts.member_names(levels | contents.by) or ["overall"]
        gaps = warn_of_gaps(inestimable, columns["std_error"], names)
        self._contents, self._adjust, self._pairs = contents, adjust, pairs
        self._table = pd.DataFrame({**combinations(levels | contents.by), **columns})

        df = contents.fitted.error_df
        words = f"{100 * contents.level:g}% intervals" + f", on {df:g} df" * (df < math.inf)
        if adjust != "none" and size > 1:
            within = f" within each {' and '.join(contents.by)}" * bool(contents.by)
            words += f", adjusted{within} by {ADJUSTMENTS[adjust]}"
        self._notes = [*contents.notes, f"{words}.", *gaps]

    @property
    def table(self) -> pd.DataFrame:
        """The labels, then `estimate`, `std_error`, `conf_low` and `conf_high`.

        Contrasts and trends also have `statistic` and `p_value`. What is not estimable is NaN.
        """
        return self._table.copy()

    def pairs(
        self,
        *,
        comparison: str = "difference",
        adjust: str = "tukey",
        by: Names = None,
        level: float | None = None,
    ) -> "Means":
        """Each row against each later one."""
        return self._compared(contrasts.pairs, comparison, adjust, by, level)

    def against(
        self,
        control: Hashable,
        *,
        comparison: str = "difference",
        adjust: str = "dunnett",
        by: Names = None,
        level: float | None = None,
    ) -> "Means":
        """Each row against the `control`: a level, or a tuple with a level of each variable."""

        def build(levels: Levels, sign: str) -> Contrasts:
            return contrasts.against(levels, sign, contrasts.position_of(levels, control))

        return self._compared(build, comparison, adjust, by, level)

    def consecutive(
        self,
        *,
        comparison: str = "difference",
        adjust: str = "dunnett",
        by: Names = None,
        level: float | None = None,
    ) -> "Means":
        """Each row against the one before it."""
        return self._compared(contrasts.consecutive, comparison, adjust, by, level)

    def polynomial(
        self,
        degree: int | None = None,
        *,
        comparison: str = "difference",
        adjust: str = "none",
        by: Names = None,
        level: float | None = None,
    ) -> "Means":
        """Orthogonal polynomial contrasts up to `degree`; by default all, up to the sixth.

        A factor's levels are equally spaced in the table's order, and numbers keep their spacing.
        The weights are the smallest whole numbers if the steps are equal, else of unit length.
        """
        return self._compared(
            lambda levels, _: contrasts.polynomial(levels, degree), comparison, adjust, by, level
        )

    def contrast(
        self,
        weights: Custom,
        *,
        comparison: str = "difference",
        adjust: str = "none",
        by: Names = None,
        level: float | None = None,
    ) -> "Means":
        """Weighted sums of the rows. In a ratio the weights are exponents.

        Args:
            weights: for each contrast's name, a weight for each row of a group, as in
                {"a - b": [1, -1, 0]}, or weights by level, as in {"a - b": {"a": 1, "b": -1}}.
        """
        return self._compared(
            lambda levels, _: contrasts.custom(levels, weights), comparison, adjust, by, level
        )

    def interaction(
        self,
        families: str | Mapping[str, str | Custom] = "pairs",
        *,
        comparison: str = "difference",
        adjust: str = "none",
        by: Names = None,
        level: float | None = None,
    ) -> "Means":
        """Contrasts of contrasts, such as differences of differences, among several variables.

        Args:
            families: "pairs", "consecutive", "polynomial", or "against" the first level; or a
                mapping that gives each variable one of these, or weights as in `contrast`.
        """

        def build(levels: Levels, sign: str) -> dict[str, Contrasts]:
            if len(levels) < 2:
                raise ModelError(
                    "An interaction needs two variables outside by=. Name both in means(), or "
                    "pass by=[] here."
                )
            chosen = families if isinstance(families, Mapping) else dict.fromkeys(levels, families)
            if set(chosen) != set(levels):
                raise ModelError(f"families must name each of {list(levels)}, not {list(chosen)}.")
            found = {}
            for name, values in levels.items():
                if isinstance(own := chosen[name], Mapping):
                    found[name] = contrasts.custom({name: values}, own)
                else:
                    check_choice("families", own, _FAMILIES)
                    found[name] = _FAMILIES[own]({name: values}, sign)
            return found

        return self._compared(build, comparison, adjust, by, level)

    def _compared(
        self, build: _Builder, comparison: str, adjust: str, by: Names, level: float | None
    ) -> "Means":
        own = self._contents
        estimates, levels = own.on_scale_of(comparison), own.compared | own.by
        groups = own.by if by is None else {k: levels[k] for k in read_names("by", by, levels)}
        compared = {name: values for name, values in levels.items() if name not in groups}
        is_difference = comparison == "difference"
        if isinstance(built := build(compared, "-" if is_difference else "/"), Contrasts):
            label = "contrast"
            while label in groups:
                label = f"outer_{label}"
            built = {label: built}

        size, members = len(estimates.values), math.prod(map(len, compared.values()))
        count = size // members * math.prod(len(one.names) for one in built.values())
        needed = 32 * count * (members + estimates.gradients.shape[1])
        require_memory(needed, f"A table of {count:,} contrasts", "Choose fewer levels with at=.")
        weights = reduce(np.kron, [one.weights for one in reversed(built.values())])
        rows = combination_at(levels, places_in(compared | groups), size).reshape(-1, members)
        contents = replace(
            own,
            estimates=estimates.combined(weights, rows),
            compared={name: one.names for name, one in built.items()},
            by=groups,
            scale=Scale() if is_difference else LOG,
            words=f"{_COMPARISONS[comparison]} of the {own.words}",
            level=own.level if level is None else check_level(level),
            null=0 if is_difference else 1,
            is_contrast=True,
        )
        return Means(contents, adjust, weights if build is contrasts.pairs else None)

    @property
    def _title(self) -> str:
        return self._contents.words[0].upper() + self._contents.words[1:]

    def _printed(self) -> pd.DataFrame:
        found, labels = self.table, [*self._contents.compared, *self._contents.by]
        for name in found.columns.difference(labels):
            missing = "not estimable" if name == "estimate" else "-"
            found[name] = [missing if math.isnan(v) else f"{v:#.4g}" for v in found[name]]
        return found

    def __repr__(self) -> str:
        notes = (textwrap.fill(note, 88, subsequent_indent="  ") for note in self._notes)
        table = self._printed().to_string(index=False, max_rows=100)
        return "\n".join([self._title, "", table, "", *notes])

    def _repr_html_(self) -> str:
        table = self._printed().to_html(index=False, max_rows=100, border=0)
        notes = "<br>".join(map(escape, self._notes))
        return f"<div><p><b>{escape(self._title)}</b></p>{table}<p>{notes}</p></div>"
