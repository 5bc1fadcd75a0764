"""Linear combinations of the coefficients and their ratios."""

import ast
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.errors import suggestion
from pmglmm.design.frames.text import listed
from pmglmm.inference.fitted import Fitted, wald_table
from pmglmm.inference.terms.joint import joint_test, need_likelihood, tests_table

RATIO_LINKS = ("logit", "log", "cloglog")  # of odds, of rates or means, and of hazards


def _evaluate(node: ast.expr, axes: Mapping[str, np.ndarray]) -> Any:
    """A number or a vector of weights, from sums, differences and multiples alone."""
    match node:
        case ast.Name(id=name):
            return axes[name]
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=operand):
            return _evaluate(operand, axes) * (-1 if isinstance(op, ast.USub) else 1)
        case ast.BinOp(left=first, op=op, right=second):
            a, b = _evaluate(first, axes), _evaluate(second, axes)
            if isinstance(op, ast.Add | ast.Sub) and np.ndim(a) == np.ndim(b):
                return a + b if isinstance(op, ast.Add) else a - b
            if isinstance(op, ast.Mult) and np.ndim(a) + np.ndim(b) < 2:
                return a * b
            if isinstance(op, ast.Div) and np.ndim(b) == 0 and b != 0:
                return a / b
    raise SyntaxError


def _weights(contrast: Any, names: Sequence[str], noun: str) -> np.ndarray:
    """From an expression in the coefficients' names, or from a mapping of names to weights."""
    axes, advice = np.eye(len(names)), f"The {noun}s are {listed(names, 12)}."
    if isinstance(contrast, Mapping | pd.Series):
        for name, _ in contrast.items():
            if name not in names:
                nearest = suggestion(name, names)
                raise ValueError(f'There is no {noun} "{name}".{nearest} {advice}')
        return np.array([contrast.get(name, 0.0) for name in names], dtype=float)
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = rf"(?<![\w.])(?:{longest_first or '(?!)'})(?!\w)"
    source = re.sub(pattern, lambda found: f"_{names.index(found[0])}_", contrast)
    try:
        tree = ast.parse(source.strip(), mode="eval").body
        weights = _evaluate(tree, {f"_{i}_": axis for i, axis in enumerate(axes)})
    except KeyError as error:
        return _weights({error.args[0]: 1.0}, names, noun)
    except SyntaxError:
        weights = None
    if np.ndim(weights) != 1:
        raise ValueError(
            f'"{contrast}" is not a linear combination of {noun}s. Add, subtract and scale '
            f'their names, as in "a - (b + c) / 2". {advice}'
        )
    return weights


def contrast_matrix(
    contrasts: Any, names: Sequence[str], noun: str = "coefficient"
) -> tuple[list[str], np.ndarray]:
    if isinstance(contrasts, Mapping) and any(map(np.iterable, contrasts.values())):
        rows = [contrast_matrix(one, names, noun)[1] for one in contrasts.values()]
        if any(len(row) != 1 for row in rows):
            raise ValueError('Give each label one combination, as in {"b against a": "b - a"}.')
        return list(contrasts), np.vstack(rows)
    if isinstance(contrasts, str | Mapping | pd.Series):
        contrasts = [contrasts]
    elif isinstance(contrasts, pd.DataFrame):
        rows = [row for _, row in contrasts.iterrows()]
        return list(contrasts.index), contrast_matrix(rows, names, noun)[1]
    contrasts = list(contrasts) if np.iterable(contrasts) else [contrasts]
    if all(isinstance(one, str | Mapping | pd.Series) for one in contrasts):
        matrix = np.reshape(
            [_weights(one, names, noun) for one in contrasts], (len(contrasts), len(names))
        )
    else:
        matrix = np.atleast_2d(np.asarray(contrasts, dtype=float))
    if matrix.shape[1:] != (len(names),) or not np.isfinite(matrix).all():
        raise ValueError(f"A contrast needs one finite weight for each of {listed(names, 12)}.")
    if all(isinstance(one, str) for one in contrasts):
        return contrasts, matrix
    parts = ([f"{w:+g}*{name}" for w, name in zip(row, names, strict=True) if w] for row in matrix)
    return [" ".join(part).removeprefix("+") for part in parts], matrix


def _check_ratios(fitted: Fitted, names: Sequence[str]) -> None:
    for predictor, link in zip(
        fitted.problem.predictors, fitted.family.predictor_links, strict=True
    ):
        if link not in RATIO_LINKS and not set(names).isdisjoint(predictor.coef_names):
            raise ValueError(
                f'Under link="{link}", exp(coef) is no ratio of odds, rates or hazards. '
                "Use contrast() or marginal_effects()."
            )


def contrast(fitted: Fitted, contrasts: Any, ratio: bool, level: float) -> pd.DataFrame:
    """Without `contrasts`, each coefficient by itself."""
    estimate, names = fitted.estimate, fitted.estimate.parameters.coef_names
    n = len(names)
    labels, matrix = (
        (list(names), np.eye(n)) if contrasts is None else contrast_matrix(contrasts, names)
    )
    if ratio:
        _check_ratios(fitted, [names[j] for j in np.flatnonzero(matrix.any(axis=0))])
    value, se, df = fitted.combine(matrix)
    table = wald_table(labels, value, se, level, df)
    if ratio:
        with np.errstate(over="ignore"):
            table[["estimate", "lower", "upper"]] = np.exp(table[["estimate", "lower", "upper"]])
        table["se"] *= table["estimate"]
    return table.loc[:, :"upper"] if estimate.method == "MAP" else table


def joint_contrast(fitted: Fitted, contrasts: Any) -> pd.DataFrame:
    need_likelihood(fitted, "contrast(joint=True)")
    labels, matrix = contrast_matrix(contrasts, fitted.estimate.parameters.coef_names)
    return tests_table([joint_test(fitted, matrix)], [", ".join(map(str, labels))])
