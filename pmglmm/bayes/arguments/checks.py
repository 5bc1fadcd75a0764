"""The arguments of a marginal variable, checked and turned into tensors."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import graph_inputs

from pmglmm.bayes.graphs.values import (
    current_shape,
    current_value,
    is_data,
    is_elemwise,
    some_value,
)
from pmglmm.core.errors import DataWarning, offenders, warn
from pmglmm.core.limits import MAX_CATEGORIES
from pmglmm.core.parameters import Aux
from pmglmm.core.problem import check_finite
from pmglmm.covariance import Covariance
from pmglmm.design.clusters import read_clusters
from pmglmm.families import Family
from pmglmm.families.distributional import Distributional, natural_link
from pmglmm.families.limited import check_column

# A correlation matrix that was computed has a unit diagonal and symmetry up to rounding error.
CORR_TOLERANCE = 1e-6
LINKS: dict[str, Any] = {
    "identity": lambda value: value,
    "log": pt.log,
    "logit": pm.math.logit,
    "shifted_logit": lambda value: pm.math.logit(value - 1),
}


def tensor(value: Any, name: str) -> Any:
    """Any numbers or expression. Numbers that are known now must be finite."""
    if isinstance(value, list | tuple) and any(isinstance(item, Variable) for item in value):
        value = pt.stack(value)
    if isinstance(value, Variable):
        value = pt.as_tensor(value)
    else:
        try:
            if isinstance(value, pd.Series | pd.DataFrame | pd.Index):
                value = value.to_numpy(dtype=float, na_value=np.nan)
            value = pt.constant(np.ma.array(value, dtype=float).filled(np.nan).copy(), dtype=float)
        except (TypeError, ValueError) as error:
            raise ValueError(f'"{name}" must hold numbers ({error}). Convert it.') from None
    if is_data(value):
        known = np.atleast_1d(current_value(value))
        for column in known.T if known.ndim == 2 else [known.ravel()]:
            check_column(column, name)
    return value


def check_inputs(value: Any, name: str) -> None:
    """Raise if NaN in the data that an expression is made of reaches its value."""
    roots = (x for x in graph_inputs([value]) if isinstance(x, pt.TensorVariable) and is_data(x))
    missing = any(np.isnan(current_value(root)).any() for root in roots)
    if missing and (drawn := some_value(value)) is not None:
        check_finite(np.where(np.isinf(drawn), 0.0, drawn), name)  # a wild draw may overflow


def data(value: Any, name: str, ndim: int = 1) -> Any:
    """An argument with a row per row, which may not depend on a parameter."""
    value = tensor(value, name)
    if not is_data(value):
        raise ValueError(
            f'"{name}" depends on a random variable or a symbolic input. Give an array or pm.Data.'
        )
    if value.ndim != ndim:
        raise ValueError(
            f'"{name}" has shape {current_value(value).shape}. '
            f"Give {'one value' if ndim == 1 else 'a matrix with one row'} per row."
        )
    return value


def clusters(groups: Any, name: str) -> tuple[Any, pd.Index | None]:
    """A column of numbers, and the labels that they are codes of, if they are not the labels."""
    if isinstance(groups, Variable):
        _check_width(groups, name)
        return data(groups, name), None
    if isinstance(groups, str) or not hasattr(groups, "__len__"):
        raise ValueError(f'"{name}" is {groups!r}. Give one cluster label per row.')
    codes, labels = read_clusters(groups, name)
    return pt.constant(codes), labels


def _check_width(groups: Any, name: str) -> None:
    """Warn where PyMC may have cut labels short. It is too late to see whether it did."""
    for root in graph_inputs([groups]):
        if not (isinstance(root, SharedVariable) and isinstance(root, pt.TensorVariable)):
            continue
        wrapped = root.dtype == "int16" and pytensor.config.floatX == "float32" and root.ndim
        rounded = root.dtype == "float32" and (np.abs(current_value(root)) >= 2**24).any()
        if wrapped or rounded:
            warn(
                f'"{name}" is a pm.Data that PyMC keeps as {root.dtype}, in which labels above '
                f"{2**15 - 1 if wrapped else 2**24:,} merge with others. Give it unsigned "
                'integers, which PyMC leaves whole, as in pm.Data(name, labels.astype("uint64")).',
                DataWarning,
            )


def check_codes(observed: Any) -> None:
    """Raise if a categorical's values, which would be read as codes, are not its codes."""
    if isinstance(dtype := getattr(observed, "dtype", None), pd.CategoricalDtype):
        levels = dtype.categories.tolist()
        if levels != list(range(len(levels))):
            raise ValueError(
                f'"observed" is a categorical of {levels}, but must hold the categories\' codes, '
                "from 0. Give its .cat.codes."
            )


def check_order(sd: Any, clusters: pd.Index) -> None:
    """Raise if an `sd` per cluster carries the clusters' labels, but in another order."""
    for labels in _own_labels(sd):
        if set(labels) == set(clusters) and list(labels) != list(clusters):
            raise ValueError(
                f'"sd" is labelled by the clusters of "groups" in another order: they start with '
                f"{list(labels)[:3]}, but it is read in the sorted order, {list(clusters)[:3]}. "
                "Sort its labels, or index it by each row's cluster, as in sd[codes]."
            )


def _own_labels(value: Any) -> Iterator[Any]:
    """A Series' index, or the coordinates of the variables that it is made of, place by place."""
    if isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex):
        yield value.index
    elif isinstance(value, Variable) and (model := pm.Model.get_context(error_if_none=False)):
        if dims := model.named_vars_to_dims.get(value.name):
            yield model.coords.get(dims[0]) or ()
        elif is_elemwise(value) or (value.owner and isinstance(value.owner.op, ViewOp)):
            for part in value.owner.inputs:
                yield from _own_labels(part)


def size(value: Any, name: str) -> int:
    """Of a scalar or a vector."""
    shape = current_shape(value)
    if value.ndim > 1 or shape is None:
        raise ValueError(f'"{name}" must be a scalar or a vector of known length, not {shape}.')
    return shape[0] if shape else 1


def restrict(value: Any, name: str, inside: Any, wanted: str) -> Any:
    """NaN where the vector is not `inside` its range, which makes the log-likelihood -inf."""
    if is_data(value):
        known = np.atleast_1d(current_value(value))
        if (bad := ~inside(known)).any():
            raise ValueError(
                f'"{name}" must be {wanted}, but has {offenders(known, bad, None, "other")}.'
            )
    return value if isinstance(value, Constant) else pt.switch(inside(value), value, np.nan)


def vector(value: Any, name: str, length: int, wanted: str) -> Any:
    if (found := size(value, name)) != length:
        raise ValueError(f'"{name}" has {found:,} values. Give {length:,}: {wanted}.')
    return pt.specify_shape(value, length) if value.ndim else value[None]


def read_aux(
    family: Family, aux: Mapping[str, Any] | None, moved: Collection[str] = ()
) -> tuple[Family, Any, dict[str, Any]]:
    """The family with its number of categories, its flat vector of `aux`, and more predictors.

    Those are the parameters that differ by row, and the links of those that effects have `moved`.
    """
    if not isinstance(aux, Mapping | None):
        raise ValueError('"aux" must be a dict, such as aux={"sigma": sigma}.')
    given = {name: tensor(value, f"aux[{name}]") for name, value in (aux or {}).items()}
    if family.ordered:
        n_values = sum(size(value, f"aux[{name}]") for name, value in given.items())
        for n_levels in range(2, MAX_CATEGORIES + 1):
            if len(family.aux_labels) >= max(n_values, 1):
                break
            family = family.for_levels(tuple(map(str, range(n_levels))))
    names = [parameter.name for parameter in family.aux]
    if set(given) != set(names):
        wanted = "aux={" + ", ".join(f'"{name}": ...' for name in names) + "}"
        raise ValueError(
            f'family="{family.name}" needs {wanted if names else "no aux"}, '
            f'but "aux" has {list(given) or "nothing"}.'
        )
    parts, links, predictors = [], {}, {}
    for parameter in family.aux:
        name, value = parameter.name, given[parameter.name]
        label = f"aux[{name}]"
        by_row = value.ndim == 1 and size(value, label) != 1
        if parameter.size is None and (by_row or name in moved):
            size(value, label)
            links[name] = natural_link(parameter) if name in moved else "identity"
            predictors[label] = LINKS[links[name]](_in_support(value, label, parameter))
        else:
            value = vector(value, label, parameter.size or 1, ", ".join(parameter.labels))
            parts.append(_in_support(value, label, parameter))
    return Distributional.of(family, links), join(parts), predictors


def _in_support(value: Any, name: str, parameter: Aux) -> Any:
    if parameter.support == "positive":
        return restrict(value, name, lambda x: x > 0, "positive")
    if parameter.support == "unit":
        return restrict(value, name, lambda x: (x >= 0) & (x <= 1), "from 0 to 1")
    if parameter.support == "one_to_two":
        return restrict(value, name, lambda x: (x > 1) & (x < 2), "between 1 and 2")
    if parameter.support == "ordered" and (n := parameter.size or 1) > 1:
        before, first = np.maximum(np.arange(n) - 1, 0), np.arange(n) == 0
        return restrict(value, name, lambda x: (x > x[before]) | first, "increasing")
    return value


def read_predictors(family: Family, eta: Any) -> tuple[Family, Any]:
    """The family, whose categories `eta` may tell, and `eta` with a column per predictor."""
    eta, ordered = tensor(eta, "eta"), family.ordered
    if ordered and eta.ndim == 1:
        eta = eta[:, None] * np.eye(family.n_predictors)[0]
    shape = current_shape(eta)
    if (
        shape is None
        or len(shape) != 2
        or not shape[1]
        or (ordered and shape[1] != family.n_predictors)
    ):
        wanted = "one value per row" if ordered else "a column for each category but the base"
        raise ValueError(f'"eta" has shape {shape}. For {family.spelling}, give {wanted}.')
    eta = pt.specify_shape(eta, (None, shape[1]))
    if shape[1] != family.n_predictors:
        family = family.for_levels(tuple(map(str, range(shape[1] + 1))))
    return family, eta if shape[1] > 1 else eta[:, 0]


def join(parts: list[Any]) -> Any:
    if len(parts) < 2:
        return parts[0] if parts else pt.constant(np.empty(0))
    return pt.concatenate(parts)


def term_scale(term: Covariance, sd: Any, corr: Any, owner: str) -> Any:
    """The symbolic `Covariance.scale`, which is NaN where `corr` is not positive definite."""
    n = len(term.names)
    sd = vector(sd, f"sd{owner}", n, "one per effect")
    if corr is None:
        return sd
    scale = pt.stack(term.entries(join([sd, pt.stack(_pairs(term, corr, f"corr{owner}"))])))
    if is_data(corr):
        with np.errstate(all="ignore"):
            given = current_value(pt.stack(_pairs(term, corr, f"corr{owner}")))
            if np.isnan(term.entries(np.append(np.ones(n), given))[-1]):
                raise ValueError(
                    f'"corr{owner}" does not make a positive definite matrix. Check its values.'
                )
    return scale


def _pairs(term: Covariance, corr: Any, name: str) -> list[Any]:
    n, wanted = len(term.names), "one per pair of effects, or their correlation matrix"
    if corr.ndim != 2:
        corr = vector(corr, name, len(term.pairs), wanted)
        return [corr[i] for i in range(len(term.pairs))]
    if current_shape(corr) != (n, n):
        raise ValueError(f'"{name}" has shape {current_shape(corr)}. Give a matrix of {n} by {n}.')
    fault = pt.maximum(pt.abs(corr - corr.T), pt.abs(corr - 1) * np.eye(n)).max()
    if (some_value(fault) or 0.0) > CORR_TOLERANCE:
        raise ValueError(
            f'"{name}" must be symmetric with ones on its diagonal. '
            "For a Cholesky factor L, give L @ L.T."
        )
    return [pt.switch(fault > CORR_TOLERANCE, np.nan, corr[i, j]) for i, j in term.pairs]
