"""The text of an LLVM module, written an instruction at a time."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any


@dataclass(eq=False)
class BasicBlock:
    label: str
    lines: list[str] = field(default_factory=list)
    ending: str = "unreachable"  # apart from the lines, so that those can be added to later


@dataclass
class Module:
    definitions: list[str] = field(default_factory=list)
    declarations: dict[str, str] = field(default_factory=dict)
    helpers: dict[Hashable, Any] = field(default_factory=dict)  # those that it already holds
    links: dict[str, int] = field(
        default_factory=dict
    )  # the addresses of the kernels that it calls

    def __str__(self) -> str:
        return "\n".join([*self.declarations.values(), *self.definitions])


class Builder:
    """One function of a module. Instructions go to the end of `block`."""

    def __init__(self, module: Module, n_parameters: int) -> None:
        self.module, self._count = module, 0
        self.parameters = [self.new_name() for _ in range(n_parameters)]
        self.blocks: list[BasicBlock] = []
        self.entry = self.block = self.new_block()

    def new_name(self) -> str:
        self._count += 1
        return f"%v{self._count}"

    def new_block(self) -> BasicBlock:
        self.blocks.append(BasicBlock(f"b{len(self.blocks)}"))
        return self.blocks[-1]

    def do(self, instruction: str) -> None:
        self.block.lines.append(instruction)

    def compute(self, instruction: str) -> str:
        """Add an instruction that has a result, and return the name of that."""
        name = self.new_name()
        self.block.lines.append(f"{name} = {instruction}")
        return name

    def declare(self, name: str, result: str, parameters: list[str]) -> None:
        self.module.declarations[name] = f"declare {result} @{name}({', '.join(parameters)})"

    @contextmanager
    def within(self, block: BasicBlock) -> Iterator[None]:
        before, self.block = self.block, block
        yield
        self.block = before

    @contextmanager
    def active(self) -> Iterator[None]:
        """Let arithmetic on values write to this function."""
        token = _active.set(self)
        try:
            yield
        finally:
            _active.reset(token)

    def finish(self, header: str) -> None:
        body = ("\n".join([f"{b.label}:", *b.lines, b.ending]) for b in self.blocks)
        self.module.definitions.append("\n".join([f"define {header} {{", *body, "}"]))


_active: ContextVar[Any] = ContextVar("builder", default=None)


def builder() -> Builder:
    return _active.get()


def is_compiling() -> bool:
    return _active.get() is not None
