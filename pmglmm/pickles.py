"""The two functions that pickles call by name. Neither they nor this module may ever move."""

import re
from typing import Any

from pmglmm.core.storage.migrations import FORMAT, migrate, translated
from pmglmm.core.storage.old_modules import shell_class
from pmglmm.core.storage.state import from_attributes, from_plain, is_ours, kind_of, to_plain
from pmglmm.version import __version__


class Storable:
    """An object that users keep. Its pickle is a call of `restore` on plain data."""

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = (FORMAT, __version__, to_plain(self))
        return restore, arguments if is_ours(type(self)) else (*arguments, type(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickle calls this if it finds the class under its name in 0.1.0, with no `reopen`."""
        vars(self).update(vars(translated(kind_of(*type(self).__mro__), state)))

    def __copy__(self) -> Any:
        """It shares what a pickle leaves behind, such as the partitions of a Dask frame."""
        return from_attributes(type(self), **vars(self))


def restore(written_in: int, version: str, state: Any, subclass: type | None = None) -> Any:
    """The object whose state that release stored in that format. `subclass` is a user's own."""
    if written_in > FORMAT or _numbers(version) > _numbers(__version__):
        raise ValueError(
            f"This was pickled by pmglmm {version} in format {written_in}, and the installed "
            f"{__version__}, which reads formats up to {FORMAT}, could misread it. Upgrade pmglmm."
        )
    made = from_plain(migrate(state, written_in))
    return made if subclass is None else from_attributes(subclass, **vars(made))


def reopen(version: str, kind: type) -> Any:
    """What a pickle of 0.1.0 calls first, for an empty object to fill."""
    return shell_class(kind_of(*kind.__mro__), None if is_ours(kind) else kind)()


def _numbers(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)[:3]]
