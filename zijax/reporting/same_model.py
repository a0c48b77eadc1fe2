"""Whether fits to imputed data sets are of one model, so that their coefficients can be pooled."""

from collections.abc import Sequence

import jax
import numpy as np

from zijax.errors import ModelError, warn
from zijax.formula.syntax import parse_expression
from zijax.inference.fitted import Fitted
from zijax.reporting.curves import curve_terms


def _traits(fitted: Fitted) -> dict[str, object]:
    """By the words that name them in a refusal."""
    problem, specification = fitted.problem, fitted.problem.specification
    curves = curve_terms(problem)
    return {
        "responses": specification.response,
        "models": specification.title,
        "formulas": {part: "".join(text.split()) for part, text in specification.formulas.items()},
        "links": [problem.model.meaning(part) for part in problem.model.parts],
        "coefficients": [label for label in problem.parameters.labels if label not in curves],
        "kinds of standard error": fitted.error_words,
        "clusters": problem.cluster_name,
        "weights": problem.weights_name,
        "options": [(feature.name, feature.label) for feature in problem.features],
        "settings": {key: value for own in problem.features for key, value in own.settings.items()},
    }


def _first_difference(one: object, other: object) -> str:
    if isinstance(one, dict) and isinstance(other, dict):
        key = next(key for key in one | other if one.get(key) != other.get(key))
        return f"{key}: {_first_difference(one.get(key), other.get(key))}"
    if isinstance(one, list) and isinstance(other, list):
        own, others = [x for x in one if x not in other], [x for x in other if x not in one]
        one, other = (own[:3], others[:3]) if own or others else (one, other)
    return f"{one!r} and {other!r}"


def require_same_model(all_fitted: Sequence[Fitted]) -> None:
    first, *others = map(_traits, all_fitted)
    for number, other in enumerate(others, 2):
        for what, own in first.items():
            if own != other[what]:
                raise ModelError(
                    f"Fits 1 and {number} have different {what} "
                    f"({_first_difference(own, other[what])}). Fit one model to every imputed "
                    "data set, with the same levels of each factor."
                )


def _are_equal(one: object, other: object) -> bool:
    first, second = jax.tree.leaves(one), jax.tree.leaves(other)
    return len(first) == len(second) and all(map(np.array_equal, first, second))


def warn_of_learned_terms(all_fitted: Sequence[Fitted]) -> None:
    """A term such as scale(x) is another column in each data set if x was imputed."""
    first, *others = (fitted.problem for fitted in all_fitted)
    curves = curve_terms(first)
    shown = [term for part, term in first.parameters.labels if (part, term) not in curves]
    for text, learned in first.recipe.learned.items():
        label = parse_expression(text).label
        differs = not all(_are_equal(other.recipe.learned.get(text), learned) for other in others)
        if differs and any(label in term for term in shown):
            warn(
                f"The term {label!r} took its constants from each imputed data set, so its "
                "coefficients differ in meaning between the fits. Give it fixed constants, or go "
                "by pooled effects, margins and means, which are not affected."
            )
