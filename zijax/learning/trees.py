"""A regression tree whose purity is the model's likelihood (Lee and Jin, 2006)."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from zijax.compilation.host import host
from zijax.errors import FormulaError, ModelError, check_choice, check_integer, warn
from zijax.formula.columns import Column, Factor, Numbers
from zijax.formula.inputs import TableLike
from zijax.formula.parser import Terms
from zijax.formula.recipe import Cases
from zijax.formula.syntax import parse_expression
from zijax.formula.table import as_table
from zijax.inference.fitted import Fitted
from zijax.inference.inputs import NumbersOrName
from zijax.inference.offsets import offset_notes
from zijax.inference.probabilities import log_probabilities
from zijax.inference.solving import solve
from zijax.learning.growing import Node, TreeBuilder
from zijax.learning.learner import Learner
from zijax.parallel.seeds import resolve_seed
from zijax.problem.arguments import ModelArguments, RowKeywords, takes_model
from zijax.problem.binding import parse_parts
from zijax.problem.operations import Operation
from zijax.problem.problem import Problem
from zijax.problem.rows_used import weighted_copies
from zijax.problem.specifying import specification_of
from zijax.problem.terms import bind_with_inputs
from zijax.simulation.cross_validation import random_folds


def _predictors(
    problem: Problem, root: Node, cost: float, values: Mapping[str, Column], rows: np.ndarray
) -> dict[str, Numbers]:
    """Without the offsets."""
    found = np.zeros((len(root.coef), rows.max() + 1))
    for leaf, own in root.leaves(cost, values, rows):
        found[:, own] = leaf.coef[:, None]
    return dict(zip(problem.model.parts, found[:, rows], strict=True))


class Branch(NamedTuple):
    """A node as the user sees it."""

    rules: list[str]
    weight: float
    size: int
    leaf: dict[str, float] | None
    """If it is one, its mean predictions and its coefficients."""


class Tree(Learner):
    """The result of `zijax.fit_tree`. Printing it shows the tree.

    Attributes:
        pruning: for each subtree, its `leaves`, the least `cost` of a leaf that makes it the best,
            its `loglik` and, if it was cross-validated, its `log_score` and `log_score_se`.
        seed: gives these folds again.
    """

    def __init__(
        self, fitted: Fitted, root: Node, cost: float, pruning: pd.DataFrame, seed: int | None
    ):
        self._fitted, self._root, self._cost, self.pruning, self.seed = (
            fitted,
            root,
            cost,
            pruning,
            seed,
        )

    def _values(self, cases: Cases) -> Mapping[str, Column]:
        return self._fitted.problem.recipe.compute(cases)[0]

    def _additions(self, cases: Cases) -> Mapping[str, Numbers]:
        values, rows = self._values(cases), np.arange(cases.size)
        return _predictors(self._fitted.problem, self._root, self._cost, values, rows)

    def _lines(
        self, node: Node, rules: list[str], rows: np.ndarray, values: Mapping[str, Column]
    ) -> Iterator[tuple]:
        """Each node's rules, its rows, and whether it is a leaf."""
        yield node, rules, rows, (is_leaf := node.split is None or node.strength <= self._cost)
        if is_leaf:
            return
        assert node.split is not None
        (text, at), name = node.split, parse_expression(node.split.text).label
        left = node.split.sends_left(column := values[text][rows])
        for child, side, sign in zip(node.children, (left, ~left), ("<", ">="), strict=True):
            if isinstance(column, Factor):
                rule = f"{name} in {{{', '.join(column[side].without_unused().levels)}}}"
            else:
                rule = f"{name} {sign} {at:.6g}"
            yield from self._lines(child, [*rules, rule], rows[side], values)

    @cached_property
    def _branches(self) -> list[Branch]:
        """From the top down. A file without the data keeps them."""
        problem, kinds = self._fitted.problem, ("mean", "conditional_mean", "inflation")
        weights, values = problem.weights, self._values(problem.cases)
        predicted, found = {kind: self.predict(kind=kind) for kind in kinds}, []
        for node, rules, rows, is_leaf in self._lines(
            self._root, [], np.flatnonzero(weights), values
        ):
            leaf = None
            if is_leaf:
                leaf = {k: np.average(v[rows], weights=weights[rows]) for k, v in predicted.items()}
                leaf |= dict(zip(problem.model.parts, node.coef, strict=True))
            found.append(Branch(rules, node.weight, len(rows), leaf))
        return found

    def leaves(self) -> pd.DataFrame:
        """Each leaf's `rule`, its size `n`, and the mean over its rows of the fitted `mean`,
        `conditional_mean` and `inflation`; then each part's coefficient."""
        return pd.DataFrame(
            {"rule": " and ".join(rules), "n": weight} | leaf
            for rules, weight, _, leaf in self._branches
            if leaf
        )

    def _write(self, path: str | os.PathLike, data: bool) -> None:
        from zijax.learning import stored_tree

        stored_tree.save(self, path, data)

    def __repr__(self) -> str:
        specification, count = self._fitted.problem.specification, len(self.leaves())
        lines = [f"{specification.title}: a tree of {count} leaves for {specification.response}"]
        for rules, weight, _, leaf in self._branches:
            text = f"{'  ' * len(rules)}{rules[-1] if rules else 'all'}: n = {weight:g}"
            if leaf:
                text += f", mean {leaf['mean']:.3g}"
                if specification.model.inflation_parts:
                    text += (
                        f" (inflation {leaf['inflation']:.2f}, else {leaf['conditional_mean']:.3g})"
                    )
            lines.append(text)
        return "\n".join(lines)


def _cross_validate(
    problem: Problem, builder: TreeBuilder, costs: np.ndarray, count: int, seed: int
) -> dict[str, np.ndarray]:
    """A weighted row's copies are spread over the folds."""
    copies, shares = weighted_copies(problem, "cross-validation", 64)
    folds = random_folds(len(copies), count, seed, "observations")
    scores = np.zeros((len(costs), len(copies)))
    for fold in range(count):
        held = folds == fold
        root, own = (
            builder.grow(np.bincount(copies[~held], shares[~held], problem.size)),
            copies[held],
        )
        rows = builder.rows.select(own)
        for k, cost in enumerate(costs * shares[~held].sum() / shares.sum()):
            found = _predictors(problem, root, cost, builder.values, own)
            eta = rows.offsets | {part: v + rows.offsets.get(part, 0) for part, v in found.items()}
            with host():
                scores[k, held] = log_probabilities(problem.model, rows.response, eta)
    means = scores @ shares / shares.sum()
    return {
        "log_score": means,
        "log_score_se": np.sqrt((scores - means[:, None]) ** 2 @ shares) / shares.sum(),
    }


@takes_model
def fit_tree(
    formula: str,
    data: TableLike,
    *,
    weights: NumbersOrName | None = None,
    functions: Mapping[str, Callable] | None = None,
    min_leaf: int = 20,
    max_depth: int = 8,
    shrinkage: float = 1.0,
    prune: str | float = "1se",
    folds: int | None = None,
    seed: int | None = None,
    **arguments: Unpack[RowKeywords],
) -> Tree:
    """Grow a tree by the splits that raise the likelihood most. Each leaf has its own constants.

    Args:
        formula: lists the variables to split on, and any offset. The model's arguments are those of
            `fit`, with constant parts: inflate="~ 1".
        min_leaf: the least number of observations in a leaf.
        shrinkage: each node's fit has this many more observations, spread as all the data are. With
            0, a leaf of zeros would rule out any other count.
        prune: "best" takes the subtree of the best cross-validated log score, and "1se" the
            smallest within a standard error of that. A number is the log-likelihood that a leaf
            must earn.
        folds: of the cross-validation; 10 by default.
    """
    specification = specification_of(ModelArguments.among(arguments, formula=formula))
    specification.features.require(Operation.TREE)
    if isinstance(prune, str):
        check_choice("prune", prune, ("1se", "best"))
    elif not (isinstance(prune, Real) and float(prune) >= 0) or (folds, seed) != (None, None):
        raise ModelError(
            "prune must be '1se', 'best', or a cost from 0, which takes no folds= or seed=."
        )
    if not (isinstance(shrinkage, Real) and 0 <= float(shrinkage) < np.inf):
        raise ModelError(f"shrinkage must be a number from 0, not {shrinkage!r}.")
    table = as_table(data)
    parts = parse_parts(specification, table, [weights] * isinstance(weights, str))
    main = parts["main"]
    if any(terms.terms != ((),) for part, terms in parts.items() if part != "main"):
        raise FormulaError("In a tree every part is constant within a leaf: write inflate='~ 1'.")
    if () not in main.terms or not any(main.terms) or any(term[1:] for term in main.terms):
        raise FormulaError(
            "A tree's formula lists variables, as in y ~ a + b. It finds their interactions."
        )
    parts["main"] = Terms(((),), main.offsets)
    problem = bind_with_inputs(
        specification, table, weights, None, functions, parts, {"inputs": main}
    )
    values = problem.recipe.compute(problem.cases)[0]
    if wide := [text for text, column in values.items() if np.ndim(column) > 1]:
        raise FormulaError(f"{wide[0]!r} has several columns, and a tree splits on one.")
    for note in offset_notes(problem, None):
        warn(note)
    fitted = solve(problem)
    if not fitted.converged:
        raise ModelError(f"The fit of the root has the status {fitted.status.label!r}.")
    limits = check_integer("min_leaf", min_leaf), check_integer("max_depth", max_depth)
    builder = TreeBuilder(
        problem.model, problem.rows.select(slice(problem.size)), values, *limits, float(shrinkage)
    )
    root, rows = builder.grow(problem.weights), np.arange(problem.size)
    costs = np.unique([0.0, *(node.strength for node in root.inner())])[::-1]
    subtrees = [[leaf for leaf, _ in root.leaves(cost, values, rows)] for cost in costs]
    pruning = pd.DataFrame(
        {
            "leaves": map(len, subtrees),
            "cost": costs,
            "loglik": [sum(n.loglik for n in own) for own in subtrees],
        }
    )
    if isinstance(cost := prune, str):
        count, seed = check_integer("folds", 10 if folds is None else folds, 2), resolve_seed(seed)
        middles = np.r_[np.inf, np.sqrt(costs[1:] * costs[:-1])]
        pruning = pruning.assign(**_cross_validate(problem, builder, middles, count, seed))
        best = pruning.iloc[int(pruning["log_score"].argmax())]
        cost = costs[
            np.argmax(
                pruning["log_score"] >= best["log_score"] - (prune == "1se") * best["log_score_se"]
            )
        ]
    fitted = replace(fitted, maximum=replace(fitted.maximum, coef=0 * fitted.maximum.coef))
    return Tree(fitted, root, float(cost), pruning, seed)
