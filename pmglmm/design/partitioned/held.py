"""A value for each partition, kept wherever Dask made it."""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple, TypeVar
from uuid import uuid4

import dask
import numpy as np

from pmglmm.parallel.threads import share

T = TypeVar("T")


class _Refusal(NamedTuple):
    """Bad input travels as a value, since a worker would log an exception as a fault of its own."""

    error: ValueError


def _call(function: Callable[..., Any], args: tuple[Any, ...], value: Any) -> Any:
    if isinstance(value, _Refusal):
        return value
    try:
        with getattr(value, "lock", nullcontext()), np.errstate(all="ignore"):
            return function(value, *args)
    except ValueError as error:
        return _Refusal(error)


def _checked(value: Any) -> Any:
    if isinstance(value, _Refusal):
        raise value.error
    return value


def _same(value: T) -> T:
    return value


def task(function: Callable[..., Any], value: Any, *args: Any) -> Any:
    """`function(value, *args)`, for later. Dask looks for other tasks in `value` alone."""
    key = f"pmglmm-{function.__name__.strip('_')}-{uuid4().hex}"
    return dask.delayed(partial(_call, function, args), pure=False)(value, dask_key_name=key)


def result(one: Any) -> Any:
    """What a task returns."""
    return _checked(one.compute())


class Held:
    """The results of some tasks: with a distributed client on its workers, and otherwise here.

    Each is the end of a graph that the scheduler remembers, so one that a worker takes with it when
    it dies is made again. A pickle leaves them behind.
    """

    def __init__(self, tasks: Sequence[Any]) -> None:
        client: Any = getattr(dask.base.get_scheduler(collections=tasks), "__self__", None)
        self._client = client if hasattr(client, "gather") else None
        self._values: list[Any] | None
        if self._client is not None:
            from distributed import futures_of

            self.tasks = self._client.persist(list(tasks), optimize_graph=False)
            self._values = [futures_of(one)[0] for one in self.tasks]
        else:
            self._values = list(dask.compute(*tasks))
            self.tasks = [dask.delayed(partial(_same, one), pure=False)() for one in self._values]

    def __getstate__(self) -> dict[str, Any]:
        return {"_client": None, "_values": None, "tasks": []}

    def _state(self) -> dict[str, Any]:
        return {}

    @classmethod
    def _from_state(cls) -> "Held":
        lost = object.__new__(cls)
        vars(lost).update(lost.__getstate__())
        return lost

    def select(self, places: Sequence[int]) -> None:
        """Keep only these."""
        assert self._values is not None
        self.tasks = [self.tasks[i] for i in places]
        self._values = [self._values[i] for i in places]

    def derive(self, function: Callable[..., Any], *args: Any) -> "Held":
        return Held([task(function, one, *args) for one in self.tasks])

    def map(self, function: Callable[..., T], *args: Any) -> list[T]:
        """`function(value, *args)` for each value, in their order, in one round trip."""
        if self._values is None:
            raise _lost("a pickle does not hold them")
        call, client = partial(_call, function, args), self._client
        if client is None:
            return list(map(_checked, share(call, self._values)))
        if client.status in ("closing", "closed"):
            raise _lost("the Dask client that kept them is closed")
        try:
            found = client.gather(client.map(call, self._values, key="pmglmm-ask", pure=False))
        except CancelledError as error:
            raise _lost("the Dask cluster has dropped them, as a restart does") from error
        return list(map(_checked, found))


def _lost(why: str) -> ValueError:
    return ValueError(
        f"This needs the partitions of the model's Dask frame, but {why}. Make the model from the "
        "frame again. A fit keeps its effects once they have been asked for."
    )
