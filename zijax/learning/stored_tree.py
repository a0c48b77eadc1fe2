"""The saved form of a tree. The keys below are the file format."""

import os
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from zijax.errors import DataError
from zijax.learning.growing import Node, Split
from zijax.learning.trees import Branch, Tree
from zijax.problem.problem import Problem
from zijax.problem.specification import AnyFamily
from zijax.results import archive
from zijax.results.archive import Stored
from zijax.results.storage import TREE_KIND, read_fitted, write_fitted
from zijax.results.withholding import without_data

VERSION = 1


def _write_node(node: Node, cost: float) -> Stored:
    """Without the branches that were pruned, which nothing reads and which may have few rows."""
    split = node.split if node.strength > cost else None
    return {
        "coef": node.coef.tolist(),
        "loglik": node.loglik,
        "weight": node.weight,
        "strength": node.strength,
        "split": split and [split.text, split.at],
        "children": [_write_node(child, cost) for child in node.children] if split else [],
    }


def _read_node(stored: Stored, problem: Problem) -> Node:
    coef, split = np.array(stored["coef"], float), None
    children = [_read_node(child, problem) for child in stored["children"]]
    if stored["split"]:
        text, at = stored["split"]
        is_factor = problem.recipe.codings[text].levels
        split = Split(text, tuple(map(int, at)) if is_factor else float(at))
    if coef.shape != (len(problem.model.parts),) or len(children) != 2 * bool(split):
        raise ValueError("its nodes do not agree")
    loglik, weight, strength = (float(stored[key]) for key in ("loglik", "weight", "strength"))
    return Node(coef, loglik, weight, split, children, strength)


def save(tree: Tree, path: str | os.PathLike, data: bool) -> None:
    if not data and any(branch.size == 1 for branch in tree._branches):
        raise DataError(
            "A leaf has a single row, which a file without the data would give away. Raise "
            "min_leaf."
        )
    content = write_fitted(tree._fitted if data else without_data(tree._fitted)) | {
        "root": _write_node(tree._root, tree._cost),
        "cost": tree._cost,
        "branches": [[own.rules, own.weight, own.size, own.leaf] for own in tree._branches],
        "pruning": tree.pruning.to_dict("list"),
        "seed": tree.seed,
    }
    archive.write(path, TREE_KIND, VERSION, content)


def load(
    path: str | os.PathLike, family: AnyFamily | None, functions: Mapping[str, Callable]
) -> Tree:
    def build(content: Stored, version: int) -> Tree:
        fitted = read_fitted(content, family, functions)
        root, pruning = _read_node(content["root"], fitted.problem), content["pruning"]
        tree = Tree(fitted, root, float(content["cost"]), pd.DataFrame(pruning), content["seed"])
        tree._branches = [Branch(*stored) for stored in content["branches"]]
        repr(tree)  # so that damage shows now
        return tree

    return archive.read(path, TREE_KIND, VERSION, build)
