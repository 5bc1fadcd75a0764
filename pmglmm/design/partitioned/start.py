"""A family's rough intercept and `aux`, on which the default priors depend, from all partitions."""

from collections.abc import Sequence
from operator import getitem
from typing import Any

import dask.array
import numpy as np

from pmglmm.core.linear_predictor import MEAN
from pmglmm.core.problem import Response
from pmglmm.design.partitioned.held import Held, result, task
from pmglmm.families import Family


def _start(columns: dict[Any, Any], family: Family) -> tuple[np.ndarray, np.ndarray]:
    offsets = [columns.pop(("offset", name), None) for name in family.predictor_names]
    offsets[0] = columns.pop(("offset", MEAN), offsets[0])
    y, weights = columns.pop("y"), columns.pop("weights", None)
    levels, aux = family.starts(Response(y, columns, weights), offsets)
    return np.asarray(levels, dtype=float), np.asarray(aux, dtype=float)


def _start_on_worker(pieces: dict[Any, list[np.ndarray]], family: Family) -> tuple[Any, np.ndarray]:
    return _start({name: np.concatenate(own) for name, own in pieces.items()}, family)


def family_start(
    rows: Held, sizes: Sequence[int], names: Sequence[Any], family: Family
) -> tuple[Any, np.ndarray]:
    """`names` are the columns that there are, of the response, the weights and the offsets."""
    pieces = {name: [task(getitem, one, name) for one in rows.tasks] for name in names}
    if not family.starts_from_sums:
        return result(task(_start_on_worker, pieces, family))
    # The others take only sums, which Dask's arrays compute where the rows are.
    columns = {
        name: dask.array.concatenate(
            [dask.array.from_delayed(one, (n,), float) for one, n in zip(own, sizes, strict=True)]
        )
        for name, own in pieces.items()
    }
    return _start(columns, family)
