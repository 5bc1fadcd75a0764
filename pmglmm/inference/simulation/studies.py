"""New responses from a fit, as a frame."""

from typing import Any, get_args

import numpy as np
import pandas as pd

from pmglmm.core.errors import check_choice
from pmglmm.design import Design, NewRows
from pmglmm.design.scenarios import planned_rows
from pmglmm.inference.fitted import Fitted
from pmglmm.inference.prediction.rows import Given
from pmglmm.inference.simulation.responses import Responses
from pmglmm.parallel.workers import Workers, check_replicates, generator


def _new_rows(fitted: Fitted, design: Design, new_data: Any, given: str) -> NewRows:
    if given == "population":
        rows = planned_rows(design, new_data)
    else:
        rows = design.encode(new_data, clusters=given == "cluster")
    if given == "cluster" and any((term.codes < 0).any() for term in rows.terms):
        raise ValueError(
            'new_data has clusters that were not fitted, so given="cluster" has no effects for '
            'them. Use given="population", which draws new ones.'
        )
    design.need_columns(fitted.family, rows, "A simulation")
    return design.with_occasions(rows, new_data)


def simulate(
    fitted: Fitted,
    design: Design,
    new_data: Any,
    given: str,
    n_replicates: int,
    random_seed: Any,
    progressbar: bool,
    *,
    n_threads: int | None = None,
    executor: Any = None,
) -> pd.DataFrame:
    workers = Workers(n_threads, executor, progressbar)
    check_choice("given", given, get_args(Given))
    if given != "cluster":
        fitted.need_random("Simulating new clusters", 'Use given="cluster".')
    new = None if new_data is None else _new_rows(fitted, design, new_data, given)
    rows, owner = (fitted.problem, design) if new is None else (new, new)
    count = check_replicates(n_replicates, len(owner.index))
    fitted = fitted.covering(rows.terms) if given == "cluster" else fitted
    responses, rng = Responses(fitted, rows, given), generator(random_seed)
    batches = workers.replicate(responses.columns, count, responses.batch_size, rng, "Simulating")
    frame = owner.align(np.hstack(list(batches)), "replicate")
    if fitted.family.has_categories:
        kind = pd.CategoricalDtype(design.response_levels, fitted.family.ordered)
        codes = frame.fillna(-1).astype(int)
        frame = codes.apply(lambda column: pd.Categorical.from_codes(column, dtype=kind))
    return frame
