"""PyMC distributions of a response whose cluster effects are integrated out."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Constant

from pmglmm.bayes.arguments import checks
from pmglmm.bayes.arguments.loadings import with_loadings, without_loadings
from pmglmm.bayes.arguments.structures import read_covariance, read_links, structured_scale
from pmglmm.bayes.graphs.values import current_shape, current_value, some_value
from pmglmm.bayes.ops.structure import Structure, check_lengths, one_per_cluster
from pmglmm.bayes.variable import MarginalRV
from pmglmm.core.errors import check_choice
from pmglmm.core.linear_predictor import MEAN, prefixed
from pmglmm.core.links import flat_labels
from pmglmm.core.occasions import Occasions
from pmglmm.core.problem import INTERCEPT, ClusterTerm
from pmglmm.covariance import Covariance
from pmglmm.families import Family, get_family
from pmglmm.families.limited import with_limits
from pmglmm.families.mixing import get_mixing
from pmglmm.integration.choice import NodeChoice, check_nodes, refuse_heavy_tails
from pmglmm.pickles import Storable


@dataclass(frozen=True, eq=False)
class Term(Storable):
    """One factor's effects in `MixedEffects`.

    Attributes
    ----------
    name
        The factor's, which its recovered effects are named after.
    groups
        Each row's cluster label.
    sd
        A value per effect.
    z
        The effects' design, with a column per effect. Without it the effect is an intercept.
        It may be any expression, such as an item's loading for each row.
    corr
        None for independent effects, or their correlations: one per pair, in the order (0, 1),
        (0, 2), (1, 2), or a matrix.
    mixing
        As in `Model`. Any but `"normal"` needs a lone intercept.
    parameter
        A name in `aux`, for effects that are added to that parameter's logarithm (its logit, if it
        lies between 0 and 1) and not to `eta`. Or one name per effect, with `"mu"` for `eta`.
    structure
        As in a formula. `"cs"`, `"homcs"`, `"ar1"` and `"ou"` take one `corr`, and the last three
        one `sd`. Without it, the structure is `"us"` if there is a `corr` and else `"diag"`.
    time
        For `"ar1"` and `"ou"`, each row's. `corr` is that of effects one unit apart.
    loadings
        For `"rr"`, in place of `sd`: a row per effect, with zeros above the diagonal.
    covariance
        The known covariance between the clusters: a frame with their labels on both axes.
    member_weights
        For multiple membership. It and `groups` then have a column for each of a row's clusters.
    """

    name: str
    _: KW_ONLY
    groups: Any
    sd: Any = None
    z: Any = None
    corr: Any = None
    mixing: str = "normal"
    parameter: str | Sequence[str] = MEAN
    structure: str | None = None
    time: Any = None
    loadings: Any = None
    covariance: Any = None
    member_weights: Any = None


class MixedEffects:
    """A response with the effects of several `terms` integrated out: slopes, nesting, crossing.

    The other arguments are those of `RandomIntercept`. The log-density has one value for each
    set of rows that shares no effect with the rest.
    """

    def __new__(
        cls,
        name: str,
        *,
        eta: Any,
        terms: Sequence[Term],
        family: str,
        observed: Any = None,
        link: str | None = None,
        thresholds: str = "shared",
        trials: Any = None,
        limits: Mapping[str, Any] | None = None,
        weights: Any = None,
        aux: Mapping[str, Any] | None = None,
        n_nodes: NodeChoice = "auto",
        dims: Any = None,
    ) -> Any:
        if not terms:
            raise ValueError('"terms" must be a list of one or more pmglmm.Term.')
        chosen = _read_family(family, link, thresholds)
        rv, observed = build_variable(
            "MixedEffects",
            eta,
            terms,
            chosen,
            link,
            observed,
            trials,
            weights,
            aux,
            n_nodes,
            limits=limits,
        )
        return _register(name, rv, observed, dims)


class RandomIntercept:
    """A response with one intercept per cluster, integrated out.

    `eta` is any expression with a value per row, and leaves the intercepts out. `groups` has each
    row's cluster label, of any type. `sd` is the intercepts' scale: one value, one per cluster in
    the order of the sorted labels, or one per row that is constant within clusters. `aux` holds
    the family's own parameters by name, each one value or one per row. `observed`, `groups`,
    `trials` and `weights` may be `pm.Data`. The log-density has one value per cluster, and draws
    are for new clusters.

    `family`, `link`, `mixing`, `thresholds` and `weights` are as in `Model`, and `n_nodes` as in
    `Model.fit_ml`. `trials` serves `family="binomial"`. `dims` names the rows' dimension.

    `limits` censors or truncates the response, with data by name: `"event"` as in `Surv`, or
    `"low"` and `"high"` around `observed`, and `"lb"` or `"ub"`. An open end is infinite.

    For `family="categorical"`, `eta` has a column and `sd` a value for each category but the base.
    With `thresholds="cluster"`, `sd` has one for the intercept and for each log gap. `corr` then
    holds those effects' correlations, as in `Term`.
    """

    def __new__(
        cls,
        name: str,
        *,
        eta: Any,
        sd: Any,
        groups: Any,
        family: str,
        observed: Any = None,
        link: str | None = None,
        mixing: str = "normal",
        corr: Any = None,
        thresholds: str = "shared",
        trials: Any = None,
        limits: Mapping[str, Any] | None = None,
        weights: Any = None,
        aux: Mapping[str, Any] | None = None,
        n_nodes: NodeChoice = "auto",
        dims: Any = None,
    ) -> Any:
        terms = [Term("cluster", groups=groups, sd=sd, corr=corr, mixing=mixing)]
        chosen = _read_family(family, link, thresholds)
        rv, observed = build_variable(
            "RandomIntercept",
            eta,
            terms,
            chosen,
            link,
            observed,
            trials,
            weights,
            aux,
            n_nodes,
            limits=limits,
        )
        return _register(name, rv, observed, dims)


def _read_family(family: str | Family, link: str | None, thresholds: str) -> Family:
    if thresholds == "equidistant":
        raise ValueError(
            'thresholds="equidistant" serves formulas. Here, write them out, as in '
            'aux={"threshold": first + spacing * np.arange(4)}.'
        )
    return family if isinstance(family, Family) else get_family(family, link, thresholds)


def _register(name: str, rv: Any, observed: Any, dims: Any) -> Any:
    model = pm.modelcontext(None)
    if not isinstance(name, str):
        raise ValueError(f"The first argument is the variable's name, not {name!r}.")
    dims = (dims,) if isinstance(dims, str) else dims
    if not (dims is None or (isinstance(dims, Sequence) and len(dims) == 1)):
        raise ValueError(f'"dims" must be one name, that of the rows\' dimension, not {dims!r}.')
    if dims is not None and dims[0] in model.dim_lengths and (shape := current_shape(rv)):
        n_labels = int(current_value(model.dim_lengths[dims[0]]))
        check_lengths([("eta", shape[0]), (dims[0], n_labels)])
    if isinstance(observed, Constant):
        observed = observed.data
    return model.register_rv(rv, name, observed=observed, dims=dims)


def add_response(kind: str, name: str, *, dims: Any, **given: Any) -> Any:
    """That of a formula, which may have no terms, and correlated residuals."""
    rv, observed = build_variable(kind, link=None, **given)
    return _register(name, rv, observed, dims)


def build_variable(
    kind: str,
    eta: Any,
    terms: Sequence[Term],
    family: str | Family,
    link: str | None,
    observed: Any,
    trials: Any,
    weights: Any,
    aux: Mapping[str, Any] | None,
    n_nodes: NodeChoice,
    sd_by_row: bool = False,
    limits: Mapping[str, Any] | None = None,
    occasions: Occasions | None = None,
) -> tuple[Any, Any]:
    """The random variable, outside any model, and its checked response.

    `sd_by_row` says that a vector `sd` has a value per row, where its length might not tell.
    """
    _check_terms(terms)
    terms, loadings = zip(*map(without_loadings, terms), strict=True) if terms else ((), ())
    family, moved = _read_family(family, link, "shared"), {p for t in terms for p in _parameters(t)}
    if not isinstance(limits := {} if limits is None else limits, Mapping):
        raise ValueError('"limits" must be a dict, such as limits={"event": event}.')
    if not family.limit_columns:
        if "status" in limits:
            raise ValueError('"limits" takes no "status". Give "low" and "high", or "event".')
        family = with_limits(family, limits)
    given_whole = family.n_predictors > 1 or family.makes_predictors
    family, flat_aux, more = checks.read_aux(family, aux, moved)
    if family.makes_predictors:
        family, eta = checks.read_predictors(family, eta)
    n_nodes = check_nodes(n_nodes) or "auto"
    if trials is not None and not family.takes_trials:
        raise ValueError(f'family="{family.name}" takes no "trials". Use family="binomial".')
    owners = [f" of {term.name}" * (len(terms) > 1) for term in terms]
    links = tuple(map(read_links, terms, owners))
    parts = list(map(partial(_read_term, family), terms, links, owners))
    covariances, labels = tuple(part[0] for part in parts), tuple(part[1] for part in parts)
    term_columns, predictors = [part[2] for part in parts], tuple(part[3] for part in parts)

    def per_row(value: Any, name: str) -> Any:
        value = checks.tensor(value, name)
        return pt.broadcast_to(value, term_columns[0][0].shape) if value.ndim == 0 else value

    own = {"trials": trials} | {name: limits.get(name) for name in family.limit_columns}
    optional = own | {"weights": weights}
    columns = [checks.data(per_row(x, n), n) for n, x in optional.items() if x is not None]
    columns += [column for part in term_columns for column in part]
    if family.has_categories:
        checks.check_codes(observed)
    observed = None if observed is None else checks.data(observed, "observed")
    has_z = tuple(term.z is not None for term in terms)
    given = tuple(name for name, column in own.items() if column is not None)
    structure = Structure(
        family,
        covariances,
        has_z,
        given,
        weights is not None,
        n_nodes,
        predictors=predictors,
        links=links * any(links),
        occasions=occasions,
    )
    _, read = structure.read([x if x is None else current_value(x) for x in (observed, *columns)])

    if terms:
        family.check_terms(read)
    eta = per_row(eta, "eta")
    if eta.ndim != 1 and not given_whole:
        raise ValueError(f'"eta" has shape {current_shape(eta)}. Give one value per row.')
    if terms and (shape := current_shape(eta)) is not None:
        check_lengths([("groups", len(read[0].codes)), ("eta", shape[0])])
    checks.check_inputs(eta, "eta")
    if more:
        eta = _beside(eta, more)
    scale = checks.join([])
    if terms:
        first = read[0] if labels[0] is None else replace(read[0], labels=labels[0])
        scale, sd_by_row = _read_scale(terms, covariances, owners, first, sd_by_row)
    structure, eta = with_loadings(replace(structure, sd_by_row=sd_by_row), eta, loadings)
    parameters = [pt.cast(x, "float64") for x in (eta, scale, flat_aux)]
    return MarginalRV.build(kind, structure, labels, [*parameters, *columns]), observed


def _beside(eta: Any, more: Mapping[str, Any]) -> Any:
    """`eta` with a column for each further predictor, which may be one value for all rows."""
    columns = [eta]
    for name, value in more.items():
        checks.check_inputs(value, name)
        if checks.size(value, name) == 1:
            value = pt.broadcast_to(value.sum(), eta.shape)
        elif (shape := current_shape(eta)) is not None:
            check_lengths([("eta", shape[0]), (name, checks.size(value, name))])
        columns.append(value)
    return pt.stack(columns, axis=1)


def _parameters(term: Term) -> list[str]:
    names = list(term.parameter) if isinstance(term.parameter, list | tuple) else [term.parameter]
    if not (names and all(isinstance(name, str) for name in names)):
        raise ValueError(f'"parameter" must be a name, or a list of names, not {term.parameter!r}.')
    return names  # type: ignore[return-value]


def _check_terms(terms: Sequence[Term]) -> None:
    if not (isinstance(terms, Sequence) and all(isinstance(t, Term) for t in terms)):
        raise ValueError('"terms" must be a list of one or more pmglmm.Term.')
    names = [term.name for term in terms]
    if len(set(names)) < len(names) or not all(isinstance(x, str) and "/" not in x for x in names):
        raise ValueError(
            f'"terms" have the names {names}. Give each a different string, without "/".'
        )
    mixings = [get_mixing(term.mixing).name for term in terms]
    if len(terms) > 1 or any(t.z is not None or len(_parameters(t)) > 1 for t in terms):
        refuse_heavy_tails(mixings)


def _read_term(
    family: Family, term: Term, links: ClusterTerm | None, owner: str
) -> tuple[Covariance, Any, list[Any], Any]:
    """Its covariance's layout, its labels, its columns of data, and its effects' predictors."""
    if links is None:
        groups, labels = checks.clusters(term.groups, f"groups{owner}")
    else:
        refuse_heavy_tails([term.mixing])
        groups, labels = pt.constant(links.codes), flat_labels(links.labels)
    columns = [groups]
    parameters, known_names = _parameters(term), [MEAN, *family.predictor_names[1:]]
    for parameter in parameters:
        check_choice(f"parameter{owner}", parameter, known_names)
    places = [known_names.index(parameter) for parameter in parameters]
    names = [prefixed(parameter, INTERCEPT) for parameter in parameters]
    if family.makes_predictors and term.z is None:
        names, places = list(family.effect_names), list(range(family.n_predictors))
    if term.z is not None:
        z = checks.tensor(term.z, f"z{owner}")
        z = checks.data(z[:, None] if z.ndim == 1 else z, f"z{owner}", 2)
        known = current_value(z)
        if known.shape[1] == 0:
            raise ValueError(f'"z{owner}" has no columns. Give one per effect.')
        names = [str(name) for name in getattr(term.z, "columns", range(known.shape[1]))]
        if isinstance(z, Constant):
            columns += [pt.constant(column.copy()) for column in known.T]
        else:
            columns += [pt.specify_shape(z, (None, len(names)))[:, j] for j in range(len(names))]
    if len(places) not in (1, len(names)) or len(set(names)) < len(names):
        raise ValueError(
            f'"parameter{owner}" is {parameters}, for the effects {names}. Give one name for all, '
            "or one for each of several different effects."
        )
    if term.corr is not None and len(names) == 1 and term.structure is None:
        raise ValueError(f'"corr{owner}" needs two or more effects. Give "z", or leave it out.')
    predictors = tuple(np.resize(places, len(names)).tolist())
    return read_covariance(term, names, links, owner), labels, columns, predictors


def _read_scale(
    terms: Sequence[Term],
    covariances: Sequence[Covariance],
    owners: list[str],
    first: ClusterTerm,
    by_row: bool,
) -> tuple[Any, bool]:
    """The kernels' `scale`, and whether it has a row per row of data."""
    parts = []
    for term, covariance, owner in zip(terms, covariances, owners, strict=True):
        if not covariance.entrywise:
            parts.append(structured_scale(term, covariance, owner))
            continue
        sd = checks.tensor(term.sd, f"sd{owner}")
        n_values = checks.size(sd, f"sd{owner}")
        sd = checks.restrict(sd, f"sd{owner}", lambda x: x >= 0, "0 or more")
        if len(terms) == 1 and first.is_intercept and n_values != 1:
            by_row = by_row or _is_by_row(n_values, first)
            if by_row and (drawn := some_value(sd)) is not None:
                one_per_cluster(drawn, first)
            elif not by_row:
                checks.check_order(term.sd, first.labels)
            return sd[:, None], by_row
        corr = None if term.corr is None else checks.tensor(term.corr, f"corr{owner}")
        parts.append(checks.term_scale(covariance, sd, corr, owner))
    return checks.join(parts), False


def _is_by_row(n_values: int, term: ClusterTerm) -> bool:
    n_rows = len(term.codes)
    if n_values not in (n_rows, term.n_clusters):
        raise ValueError(
            f'"sd" has {n_values:,} values. Give one for all, one for each of the '
            f"{term.n_clusters:,} clusters, or one for each of the {n_rows:,} rows."
        )
    if n_rows == term.n_clusters and (np.diff(term.codes) < 0).any():
        raise ValueError(
            'Every cluster has one row, so "sd" could be in the order of the rows or of the '
            'labels. Sort the rows by "groups", which makes those the same.'
        )
    return n_values != term.n_clusters
