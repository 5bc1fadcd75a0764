"""A family's rough intercept and `aux`, on which the default priors depend, from all partitions."""

from collections.abc import Sequence
from operator import getitem
from typing import Any

import dask.array
import numpy as np

from pmglmm.core.problem import Response
from pmglmm.design.partitioned.held import Held, result, task
from pmglmm.families import Family
from pmglmm.families.categories.vector import VectorFamily
from pmglmm.families.custom.registered import Registered


def _start(columns: dict[str, Any], family: Family) -> tuple[Any, np.ndarray]:
    offset = columns.pop("offset", None)
    if offset is not None and isinstance(family, VectorFamily):
        offset = offset[:, None]
    level, aux = family.start(Response(**columns), offset)
    return np.asarray(level, dtype=float) if np.ndim(level) else float(level), np.asarray(
        aux, float
    )


def _start_on_worker(pieces: dict[str, list[np.ndarray]], family: Family) -> tuple[Any, np.ndarray]:
    return _start({name: np.concatenate(own) for name, own in pieces.items()}, family)


def family_start(
    rows: Held, sizes: Sequence[int], names: Sequence[str], family: Family
) -> tuple[Any, np.ndarray]:
    """`names` are the columns that there are, of y, trials, weights and offset."""
    pieces = {name: [task(getitem, one, name) for one in rows.tasks] for name in names}
    if isinstance(family, Registered):  # it searches among the sorted responses
        return result(task(_start_on_worker, pieces, family))
    # The others take only sums, which Dask's arrays compute where the rows are.
    columns = {
        name: dask.array.concatenate(
            [dask.array.from_delayed(one, (n,), float) for one, n in zip(own, sizes, strict=True)]
        )
        for name, own in pieces.items()
    }
    return _start(columns, family)
