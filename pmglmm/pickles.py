"""Pickles that say which release wrote them.

A release opens those of every earlier one, so the classes inside them keep their modules and their
fields, or else translate the old ones in `__setstate__`. A new field needs a default.
"""

import re
from typing import Any

from pmglmm.version import __version__


class Storable:
    """An object that users keep. The release is read first, before any class inside it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return reopen, (__version__, type(self)), self.__getstate__()


def reopen(version: str, kind: type) -> Any:
    """An empty object for pickle to fill. Stored files call this by name, so it must stay."""
    if _numbers(version) > _numbers(__version__):
        raise ValueError(
            f"This {kind.__name__} was pickled by pmglmm {version}, and the installed "
            f"{__version__} could misread it. Upgrade pmglmm."
        )
    return object.__new__(kind)


def _numbers(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)[:3]]
