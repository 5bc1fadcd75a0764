"""Compare fits, modes and posteriors."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.inference.fitted import check_share
from pmglmm.inference.subjects import BaseFit
from pmglmm.report.comparison import JOINT, NO_PRIOR, OTHER, SAME, UNKNOWN, Comparison


def compare_estimates(results: Mapping[str, Any], *, level: float = 0.95) -> Comparison:
    """Set any mix of fits, modes and posteriors side by side, by name.

    The result prints as a table, has it as `.table`, draws it with `.plot()`, and lists in
    `.notes` where they disagree. Parameters are matched by ArviZ's labels, such as `coef[age]`.
    The dict from `pm.find_MAP` counts as a mode without standard errors.
    """
    if not isinstance(results, Mapping) or not results:
        raise ValueError('results must be a dict by name, such as {"ML": fit, "posterior": idata}.')
    points, posteriors = {}, {}
    for name, result in results.items():
        if isinstance(result, BaseFit):
            found = result._estimate
            columns = {"estimate": found.values, "se": np.sqrt(found.covariance.diagonal())}
            points[name] = pd.DataFrame(columns, found.parameters.full_labels)
        elif hasattr(result, "posterior"):
            from pmglmm.bayes.storage.posterior import groups

            posteriors[name] = groups(result)["posterior"]
        elif not isinstance(result, Mapping):
            points[name] = _mode_table(name, result)
    labels = _shared_labels(points, posteriors)
    for name in (name for name in results if name not in points and name not in posteriors):
        points[name] = _joint_mode_table(name, results[name], labels)
    wanted = {label for point in points.values() for label in point.index}
    draws = {name: _draws(name, posterior, wanted) for name, posterior in posteriors.items()}
    kinships = None
    if posteriors:
        first = next(iter(posteriors.values()))
        kinships = {name: _kinship(results[name], first.attrs) for name in points}
    return Comparison(points, draws, tuple(results), check_share("level", level), kinships)


def _kinship(result: Any, recorded: Mapping[str, Any]) -> str:
    """Whether this is the mode of the posterior that has those attributes."""
    from pmglmm.bayes.storage.posterior import priors_text

    if not isinstance(result, BaseFit):
        return JOINT if isinstance(result, Mapping) else UNKNOWN
    found = result._estimate
    if found.fixed_effects is not None:
        return OTHER
    if found.prior is None:
        return NO_PRIOR
    if "priors" not in recorded:
        return UNKNOWN
    own = {"priors": priors_text(found.prior), "n_nodes": str(found.options.n_nodes)}
    return SAME if own.items() <= recorded.items() else OTHER


def _mode_table(name: str, result: Any) -> pd.DataFrame:
    from pmglmm.bayes.mode import Mode

    if not isinstance(result, Mode):
        raise ValueError(
            f'results["{name}"] is a {type(result).__name__}. Give a Fit, a Mode from '
            "pmglmm.find_map, the dict from pm.find_MAP, or ArviZ's object with a posterior."
        )
    return result.summary()


def _shared_labels(
    points: Mapping[str, pd.DataFrame], posteriors: Mapping[str, Any]
) -> dict[str, list[str]]:
    """Of each variable's elements, as the point estimates have them, or else the posteriors."""
    tables = [table.index for table in points.values()]
    tables = tables or [_draws(name, one, set()).columns for name, one in posteriors.items()]
    found: dict[str, dict[str, None]] = {}
    for label in itertools.chain(*tables):
        found.setdefault(label.partition("[")[0], {})[label] = None
    return {variable: list(own) for variable, own in found.items()}


def _joint_mode_table(
    name: str, mode: Mapping[str, Any], labels: dict[str, list[str]]
) -> pd.DataFrame:
    """The variables that other results have too, which leaves the effects out."""
    values: dict[str, float] = {}
    for variable in (variable for variable in labels if variable in mode):
        if np.size(mode[variable]) == len(labels[variable]):
            values.update(zip(labels[variable], np.ravel(mode[variable]), strict=True))
    if not values:
        raise ValueError(
            f'results["{name}"] is a dict that shares no parameter with a fit, a Mode or a '
            "posterior among the results. Give pm.find_MAP's result beside one of the same model."
        )
    return pd.DataFrame({"estimate": pd.Series(values, dtype=float), "se": np.nan})


def _draws(name: str, posterior: Any, wanted: set[str]) -> pd.DataFrame:
    """The variables that some point estimate has, or without one all but the recovered effects."""
    known = {label.partition("[")[0] for label in wanted}
    columns: dict[str, np.ndarray] = {}
    for variable, draws in posterior.data_vars.items():
        recovered = "restored" in draws.attrs or (
            variable.endswith("_effect")
            and f"{variable.removesuffix('_effect')}_cluster" in draws.dims
        )
        if variable in known if known else not recovered:
            draws = draws.transpose("chain", "draw", ...)
            cells = itertools.product(*(draws[dim].values for dim in draws.dims[2:]))
            labels = [f"{variable}[{', '.join(map(str, c))}]" if c else variable for c in cells]
            columns.update(zip(labels, draws.values.reshape(-1, len(labels)).T, strict=True))
    if wanted and not wanted & columns.keys():
        raise ValueError(
            f'The posterior "{name}" shares no parameter with the other results, which have '
            f"{', '.join(sorted(wanted)[:4])}. Give its variables the same names and coordinates."
        )
    return pd.DataFrame(columns, dtype=float)
