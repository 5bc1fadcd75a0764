"""The outermost object of a 0.1.0 pickle, which pickle creates before it reads the contents."""

import weakref
from functools import cache
from typing import Any, ClassVar

from pmglmm.core.storage.migrations import migrate
from pmglmm.core.storage.old_modules import begin_reading, end_reading
from pmglmm.core.storage.records import read_records
from pmglmm.core.storage.state import KIND, from_plain


def translated(kind: str, state: dict[str, Any]) -> Any:
    """Today's object, from the attributes that one of that kind had in 0.1.0."""
    return from_plain(migrate({KIND: kind} | read_records(state), written_in=0))


class Shell:
    """While it is empty, old names give records. Once filled, it turns into today's object."""

    kind: ClassVar[str]
    subclass: ClassVar[type | None]  # a user's own

    def __new__(cls) -> "Shell":
        shell = super().__new__(cls)
        # A read that fails never fills its shell, but does drop it.
        vars(shell)["end"] = weakref.finalize(shell, end_reading, begin_reading())
        return shell

    def __setstate__(self, state: dict[str, Any]) -> None:
        if end := vars(self).pop("end", None):  # the oldest protocols do not call `__new__`
            end()
        made = translated(self.kind, state)
        vars(self).update(vars(made))
        self.__class__ = self.subclass or type(made)


@cache
def shell_class(kind: str, subclass: type | None = None) -> type[Shell]:
    return type("Shell", (Shell,), {"kind": kind, "subclass": subclass})
