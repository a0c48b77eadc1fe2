"""Draw one replicate's data on the device."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Int, PRNGKeyArray, PyTree

from zijax.errors import ModelError
from zijax.families import Family
from zijax.formula.columns import Column
from zijax.formula.recipe import Recipe
from zijax.models.drawing import TrueTerm, draw_rows, outcomes_of
from zijax.models.rows import Coefficients, Rows, combine
from zijax.numerics import threefry
from zijax.numerics.arrays import Mask, Predictors, Values
from zijax.numerics.module import Module, static
from zijax.numerics.samplers import padded_from
from zijax.numerics.types import Array
from zijax.parallel.programs import Program
from zijax.parallel.seeds import replicate_key
from zijax.solvers.independent import dependence_of
from zijax.studies.links import RowLinks
from zijax.studies.sources import Columns, DesignsAndOffsets, Sampler, designs_of
from zijax.studies.truth import TrueValues


class Keys(NamedTuple):
    """Each use has its own, so that adding an analysis or a test changes no other."""

    covariates: PRNGKeyArray
    response: PRNGKeyArray
    intervals: PRNGKeyArray
    tests: PRNGKeyArray
    estimators: PRNGKeyArray
    alterations: PRNGKeyArray

    @classmethod
    def of(cls, key: PRNGKeyArray, index: Int[Array, ""]) -> "Keys":
        covariates, response, resampling = threefry.split(own := replicate_key(key, index), 3)
        later = (threefry.fold_in(own, number) for number in (3, 4))
        return cls(covariates, response, *threefry.split(resampling), *later)


class Data(NamedTuple):
    columns: Columns
    """The covariates and the response. Rows that are absent, and missing values, are filled in."""
    designs: list[DesignsAndOffsets]
    """The unscaled designs and the offsets of each recipe that was asked for."""
    eta: Predictors | None
    """The true predictors, if a model drew these rows."""
    keys: Keys
    present: Bool[Array, " rows"] | None
    missing: dict[str, Bool[Array, " rows"]]

    def known(self, names: tuple[str, ...]) -> Mask | None:
        """The rows that have all these columns. None if every row always has."""
        masks = [~self.missing[name] for name in names if name in self.missing]
        masks += [] if self.present is None else [self.present]
        return jnp.all(jnp.stack(masks), axis=0) if masks else None

    @property
    def visible(self) -> Columns:
        """As users see them, with NaN for what is not there."""
        masks = {name: self.known((name,)) for name in self.columns}
        return {
            name: values if (mask := masks[name]) is None else jnp.where(mask, values, jnp.nan)
            for name, values in self.columns.items()
        }


@jax.tree_util.register_static
@dataclass(frozen=True)
class DesignCoding:
    """Turns columns into designs. Only a user's function does, whose `Program` then covers it."""

    recipe: Recipe = field(compare=False, repr=False)
    like: Mapping[str, Column] = field(compare=False, repr=False)

    @property
    def summary(self) -> str:
        """Equal for two codings of one formula that give the same designs."""
        levels = {name: getattr(column, "levels", None) for name, column in self.like.items()}
        return repr((self.recipe.learned, self.recipe.codings, levels))

    def designs(self, columns: Columns, links: RowLinks | None) -> DesignsAndOffsets:
        if links is not None and links.lags is not None:
            raise ModelError("With lag(), a study cannot predict from the covariates alone.")
        return designs_of(self.recipe, columns, self.like)


class DataGenerator(Module):
    @abstractmethod
    def __call__(self, values: TrueValues, key: PRNGKeyArray, index: Int[Array, ""]) -> Data: ...

    @abstractmethod
    def with_sampler(self, change: Callable[[Sampler], Sampler]) -> Self: ...

    @property
    def truth(self) -> "TruePredictors | None":
        return None


class TruePredictors(Module):
    """The true model, as a function of any rows."""

    model: Family
    curves: Program
    terms: dict[str, TrueTerm]
    """For each part that has coefficients beyond those of its columns."""
    trials: int | str | None = static()
    links: RowLinks | None
    coding: DesignCoding

    def __call__(self, columns: Columns, rows: DesignsAndOffsets, values: TrueValues) -> Predictors:
        designs, offsets = rows
        eta: dict[str, Values] = {
            part: combine(coef[: len(designs[part])], designs[part])
            for part, coef in values.coef.items()
        }
        eta |= self.curves(columns, values)
        length = next(iter(designs.values())).shape[-1]
        if wrong := [p for p, v in eta.items() if jnp.shape(v) not in ((), (length,))]:
            raise ModelError(f"The curve of {wrong[0]!r} must give one number for each row.")
        eta = {part: values + offsets.get(part, 0) for part, values in eta.items()}
        for part, term in self.terms.items():
            eta[part] += term(values.coef[part], values.coef, designs, eta)
        if self.model.has_trials:
            trials = columns[self.trials] if isinstance(self.trials, str) else self.trials or 1
            eta["trials"] = jnp.asarray(trials, float)
        return {name: jnp.broadcast_to(jnp.asarray(v, float), (length,)) for name, v in eta.items()}

    def linked_rows(
        self, columns: Columns, designs: DesignsAndOffsets, values: TrueValues
    ) -> tuple[Rows, Coefficients, Mask]:
        """With the predictors as offsets; the dependence's coefficients; and their soundness."""
        assert self.links is not None
        context, sound = self.links.context(columns, designs[0])
        size = len(next(iter(columns.values())))
        bare = dict.fromkeys(self.model.parts, jnp.empty((0, size)))
        own, eta = dependence_of(self.model).own_designs(size), self(columns, designs, values)
        rows = Rows(None, jnp.ones(size), {**bare, **own}, dict(eta), context=context)
        return rows, jnp.concatenate([jnp.empty(0), *(values.coef[part] for part in own)]), sound

    def law_at(self, columns: Columns, values: TrueValues) -> tuple[Family, Predictors]:
        """Of rows with these covariates, over all groups."""
        designs = self.coding.designs(columns, self.links)
        if self.links is None:
            return self.model, self(columns, designs, values)
        rows, coef, _ = self.linked_rows(columns, designs, values)
        return dependence_of(self.model).population_law(rows, coef)


def _like_first_row(tree: PyTree, present: Mask) -> PyTree:
    return jax.tree.map(lambda array: jnp.where(present, array, array[..., :1]), tree)


class ModelGenerator(DataGenerator):
    predictors: TruePredictors
    sampler: Sampler
    responses: tuple[str, ...] = static()
    count: Int[Array, ""] | None = None
    """If the sampler draws more rows than a data set has, how many are real."""

    @property
    def truth(self) -> TruePredictors:
        return self.predictors

    def with_sampler(self, change: Callable[[Sampler], Sampler]) -> Self:
        return replace(self, sampler=change(self.sampler))

    def __call__(self, values: TrueValues, key: PRNGKeyArray, index: Int[Array, ""]) -> Data:
        keys, (draw, store) = Keys.of(key, index), self.sampler
        columns, (own, *others), present = draw(keys.covariates, store, values.parameters, index)
        if self.count is None:
            y, eta = self._draw(columns, own, values, keys.response)
        else:
            eta = self.predictors(columns, own, values)
            present = jnp.arange(len(next(iter(eta.values())))) < self.count
            with padded_from(self.count):
                y = self.predictors.model.draw(keys.response, eta, present)
        y = jnp.where(jnp.isnan(sum(eta.values())), jnp.nan, y)
        outcomes = outcomes_of(y, eta.get("trials"), len(self.responses))
        columns = columns | dict(zip(self.responses, outcomes, strict=True))
        if self.count is not None and present is not None:
            columns, others = _like_first_row((columns, others), present)
        return Data(columns, others, eta, keys, present, {})

    def _draw(
        self, columns: Columns, designs: DesignsAndOffsets, values: TrueValues, key: PRNGKeyArray
    ) -> tuple[Values, Predictors]:
        truth = self.predictors
        if (links := truth.links) is None:
            eta = truth(columns, designs, values)
            return truth.model.sample(key, eta), eta
        lags = links.lags
        lagged = None if lags is None else lags.lagged(columns)

        def predictors(own: Columns) -> Predictors:
            assert lags is not None
            return truth(own, lags.designs(own), values)

        if lags is not None and lagged is not None:
            columns, designs = lagged.columns, lags.designs(lagged.columns)
        rows, coef, sound = truth.linked_rows(columns, designs, values)
        y, at = draw_rows(dependence_of(truth.model), rows, coef, key, lagged, predictors)
        return jnp.where(sound, y, jnp.nan), at


class OwnGenerator(DataGenerator):
    """Whole data sets from a user's function, in which NaN is a missing value."""

    designs: Program
    factors: tuple[str, ...] = static()

    def _data(
        self, columns: Columns, keys: Keys, present: Mask | None, eta: Predictors | None
    ) -> Data:
        missing = {k: ~(v >= 0) if k in self.factors else jnp.isnan(v) for k, v in columns.items()}
        filled: Columns = {
            name: jnp.where(missing[name], values[jnp.argmin(missing[name])], values)
            for name, values in columns.items()
        }
        return Data(filled, self.designs(filled), eta, keys, present, {**missing})


class FunctionGenerator(OwnGenerator):
    sampler: Sampler
    count: Int[Array, ""] | None = None

    def with_sampler(self, change: Callable[[Sampler], Sampler]) -> Self:
        return replace(self, sampler=change(self.sampler))

    def __call__(self, values: TrueValues, key: PRNGKeyArray, index: Int[Array, ""]) -> Data:
        keys, (draw, store) = Keys.of(key, index), self.sampler
        columns, _, present = draw(keys.covariates, store, values.parameters, index)
        if self.count is not None:
            present = jnp.arange(len(next(iter(columns.values())))) < self.count
            columns = _like_first_row(columns, present)
        return self._data(columns, keys, present, None)


class AlteredGenerator(OwnGenerator):
    base: DataGenerator
    alter: Program
    depth: int = static()
    """How many alterations came before."""

    @property
    def truth(self) -> TruePredictors | None:
        return self.base.truth

    def with_sampler(self, change: Callable[[Sampler], Sampler]) -> Self:
        return replace(self, base=self.base.with_sampler(change))

    def __call__(self, values: TrueValues, key: PRNGKeyArray, index: Int[Array, ""]) -> Data:
        clean = self.base(values, key, index)
        own_key = threefry.fold_in(clean.keys.alterations, self.depth)
        columns = self.alter(own_key, clean.visible, values.parameters)
        return self._data(columns, clean.keys, clean.present, clean.eta)
