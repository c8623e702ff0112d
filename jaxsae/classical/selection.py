"""Stepwise choice of a model's covariates."""

import inspect
import re
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from ..errors import InputError, require_choice
from ..inputs.models.formula import Formula
from ..methods import all_methods, method_of
from ..results.model import ModelResult

Terms = dict[str, frozenset[str]]  # each term's factors


class Selection(NamedTuple):
    """The chosen ``formula``, the ``steps`` that led to it, and its ``fit``."""

    formula: str
    steps: pd.DataFrame
    fit: ModelResult


def _moves(terms: Terms, kept: list[str]) -> dict[str, list[str]]:
    """Models one step away. An interaction is there only with the terms that it is made of."""
    moves = {}
    for term, factors in terms.items():
        if term in kept and not any(factors < terms[other] for other in kept):
            moves[f"drop {term}"] = [other for other in kept if other != term]
        parts = [other for other in terms if terms[other] < factors]
        if term not in kept and set(parts) <= set(kept):
            moves[f"add {term}"] = [other for other in terms if other in (*kept, term)]
    return moves


def _parts(column: str) -> frozenset[str]:
    """The factors of a model's column, such as ``g[T.b]:x``."""
    return frozenset(re.sub(r"\[.*?\]|`", "", column).split(":"))


def _arguments_for(formula: str, arguments: dict[str, object]) -> dict[str, object]:
    """Leave out what is known of the covariates that this formula lacks."""
    columns = Formula.parse(formula).columns.values()
    narrowed = arguments | {"formula": formula}
    if isinstance(shares := arguments.get("shares"), dict):
        narrowed["shares"] = {name: known for name, known in shares.items() if name in columns}
    if isinstance(means := arguments.get("means"), dict):
        parts = Formula.parse(formula).factors_by_term().values()
        narrowed["means"] = {name: mean for name, mean in means.items() if _parts(name) in parts}
    return narrowed


def stepwise(
    estimator: Callable[..., ModelResult],
    formula: str,
    *tables: object,
    criterion: str = "aic",
    **options: object,
) -> Selection:
    """Drop or put back one term at a time, from the full model, while that lowers AIC or BIC.

    Models are compared by maximum likelihood. The chosen one is then fitted as you asked. Its
    MSE takes no account of the search, so it is a little too small.

    Args:
        estimator: ``jaxsae.fay_herriot``, ``jaxsae.nested_error`` or ``jaxsae.rao_yu``.
        formula: The largest model to consider.
        *tables: The estimator's arguments that follow the formula.
        criterion: ``"aic"``, or ``"bic"``, which keeps fewer terms.
        **options: The estimator's other arguments.

    Returns:
        A ``Selection``.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> formula = "income ~ age + degree"
        >>> chosen = jaxsae.stepwise(jaxsae.nested_error, formula, sample, "county", areas)
        >>> table = chosen.fit.summary()
    """
    require_choice("criterion", criterion, ("aic", "bic"))
    method = method_of(estimator)
    if method is None or not method.can_select:
        able = [each.estimator.__name__ for each in all_methods().values() if each.can_select]
        raise InputError(f"Stepwise selection works with {', '.join(able)}.")
    arguments = inspect.signature(estimator).bind(formula, *tables, **options).arguments
    # These change the MSE or the prediction, and not the likelihood.
    plain = {name: value for name, value in arguments.items() if name not in ("mse", "variance_df")}
    plain["method"] = "ml"
    if plain.get("robust") or plain.get("covariate_variance"):
        raise InputError(
            "That fit has no likelihood to choose covariates by. Choose them without it."
        )
    parsed = Formula.parse(formula)
    terms = parsed.factors_by_term()
    full = estimator(**plain)

    def fitted(kept: list[str], arguments: dict[str, object]) -> ModelResult:
        return estimator(**_arguments_for(parsed.with_terms(kept), arguments))

    def score(kept: list[str]) -> float:
        fit = fitted(kept, plain)
        if fit._observations != full._observations:
            raise InputError(
                "Some covariates have missing values, so the models would be fitted to different "
                "rows and cannot be compared. Remove those rows first."
            )
        return float(getattr(fit, criterion))

    kept = list(terms)
    best = float(getattr(full, criterion))
    steps = [("start", parsed.with_terms(kept), best)]
    while moves := _moves(terms, kept):
        scores = {
            move: score(model) for move, model in moves.items() if model or parsed.has_intercept
        }
        move = min(scores, key=scores.__getitem__, default=None)
        if move is None or not scores[move] < best:
            break
        kept = moves[move]
        best = scores[move]
        steps.append((move, parsed.with_terms(kept), best))
    chosen = parsed.with_terms(kept)
    fit = fitted(kept, arguments)
    fit.notes.append(f"Stepwise selection by {criterion.upper()} chose {chosen!r}.")
    return Selection(chosen, pd.DataFrame(steps, columns=["step", "formula", criterion]), fit)
