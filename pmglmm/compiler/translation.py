"""Run a Python function's source on values, so that its branches and loops become LLVM's.

Whatever is known while compiling is simply computed: an `if` on it keeps one branch, and a `for`
over a tuple, like any comprehension, is unrolled. So is a short `range`; any other is a loop.
A variable that a loop changes keeps the type that it had before the loop.
"""

import ast
import builtins
import inspect
import linecache
import operator
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np

from pmglmm.compiler.builder import builder
from pmglmm.compiler.merging import Edge, Variables, is_number, map_leaves, merge, phi
from pmglmm.compiler.values import Value, truncate, truth, type_of, wrap

RESULT, COUNTER = "<result>", "<counter>"  # names that no variable of the source can have
MOST_UNROLLED = 3  # turns of a range that is known while compiling

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Pow: operator.pow,
    ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod,
    ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.BitXor: operator.xor,
    ast.LShift: operator.lshift, ast.RShift: operator.rshift,
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Is: operator.is_, ast.IsNot: operator.is_not,
    ast.USub: operator.neg, ast.Invert: operator.invert, ast.Not: lambda x: truth(x) ^ True,
}  # fmt: skip
# What these built-in functions do if they are given a value.
ON_VALUES: dict[Any, Callable[..., Any]] = {
    max: lambda *xs: reduce(np.maximum, xs),
    min: lambda *xs: reduce(np.minimum, xs),
    int: truncate,
    bool: truth,
}


@cache
def _definitions(file: str) -> dict[int, ast.FunctionDef]:
    """By their first line, decorators included."""
    found, pending = {}, ast.parse("".join(linecache.getlines(file))).body
    while pending:
        node = pending.pop()
        if isinstance(node, ast.FunctionDef):
            found[min([node.lineno, *(part.lineno for part in node.decorator_list)])] = node
        pending += getattr(node, "body", [])
    return found


def _assigned(node: ast.AST) -> set[str]:
    names = (part for part in ast.walk(node) if isinstance(part, ast.Name))
    return {name.id for name in names if isinstance(name.ctx, ast.Store)}


def translate(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Write a call's instructions to the active builder, and return its result."""
    code = function.__code__
    bound = inspect.signature(function).bind(*args, **kwargs)
    bound.apply_defaults()
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    frame = _Frame(function, {name: cell.cell_contents for name, cell in cells} | bound.arguments)
    frame.run(_definitions(code.co_filename)[code.co_firstlineno].body)
    if frame.variables is not None:
        frame.leave(frame.returns, {RESULT: None})
    return merge(frame.returns)[RESULT]


class _Frame:
    """One call. `variables` is None once the path that it follows has ended."""

    def __init__(self, function: Callable[..., Any], variables: Variables) -> None:
        self.function = function
        self.variables: Any = variables
        self.returns: list[Edge] = []
        self.loops: list[tuple[list[Edge], list[Edge]]] = []  # each one's breaks and continues

    def leave(self, edges: list[Edge], variables: Variables | None = None) -> None:
        if self.variables is not None:
            edges.append(Edge(builder().block, variables or self.variables))
        self.variables = None

    def join(self, edges: list[Edge]) -> None:
        self.variables = merge(edges) if edges else None

    def branch(self, condition: Any, yes: Callable[[], Any], no: Callable[[], Any]) -> None:
        condition = truth(condition)
        if not isinstance(condition, Value):
            (yes if condition else no)()
            return
        code, before = builder(), self.variables
        start, blocks = code.block, (code.new_block(), code.new_block())
        start.ending = f"br {condition}, label %{blocks[0].label}, label %{blocks[1].label}"
        edges: list[Edge] = []
        for block, run in zip(blocks, (yes, no), strict=True):
            code.block, self.variables = block, dict(before)
            run()
            self.leave(edges)
        self.join(edges)

    def choose(self, condition: Any, yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
        """A branch within an expression."""

        def keep(compute: Callable[[], Any]) -> Callable[[], Any]:
            return lambda: (found := compute(), self.variables.update({RESULT: found}))

        self.branch(condition, keep(yes), keep(no))
        return self.variables.pop(RESULT)

    def loop(self, changed: set[str], test: Callable[[], Any], body: Callable[[], Any]) -> None:
        code, entry = builder(), Edge(builder().block, self.variables)
        header = code.new_block()
        entry.block.ending, code.block = f"br label %{header.label}", code.new_block()
        header.ending = f"br label %{code.block.label}"

        def fresh(leaf: Any) -> Any:
            return wrap(type_of(leaf), code.new_name()) if is_number(leaf) else leaf

        carried = {k: map_leaves(fresh, v) for k, v in entry.variables.items() if k in changed}
        self.variables = entry.variables | carried
        breaks: list[Edge] = []
        turns = [entry]
        self.loops.append((breaks, turns))
        self.branch(test(), body, lambda: self.leave(breaks))
        self.leave(turns)
        self.loops.pop()

        def close(own: Any, *leaves: Any) -> None:
            if isinstance(own, Value):
                header.lines.append(phi(own.type, own.name, [t.block for t in turns], leaves))

        for turn in turns:
            turn.block.ending = f"br label %{header.label}"
        for name, tree in carried.items():
            try:
                map_leaves(close, tree, *(turn.variables[name] for turn in turns))
            except (TypeError, KeyError, AttributeError) as error:
                raise TypeError(f'A loop changes the type of "{name}".') from error
        self.join(breaks)

    def run(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            if self.variables is None:
                return
            try:
                self.execute(statement)
            except Exception as error:
                error.add_note(f"Compiling {self.function.__code__.co_filename}:{statement.lineno}")
                raise

    def execute(self, node: ast.stmt) -> None:
        match node:
            case ast.Assign(targets, value):
                found = self.evaluate(value)
                for target in targets:
                    self.assign(target, found)
            case ast.AugAssign(target, op, value):
                self.assign(
                    target, OPERATORS[type(op)](self.evaluate(target), self.evaluate(value))
                )
            case ast.Expr(value):
                self.evaluate(value)
            case ast.If(test, body, otherwise):
                self.branch(
                    self.evaluate(test), lambda: self.run(body), lambda: self.run(otherwise)
                )
            case ast.While(test, body, []):
                self.loop(_assigned(node), lambda: self.evaluate(test), lambda: self.run(body))
            case ast.For(iter=ast.Call(ast.Name("range"), bounds), orelse=[]):
                self.count(node, *self.items(bounds))
            case ast.For(target, items, body, []):
                self.unroll(target, self.evaluate(items), body)
            case ast.Break():
                self.leave(self.loops[-1][0])
            case ast.Continue():
                self.leave(self.loops[-1][1])
            case ast.Return(value):
                self.leave(self.returns, {RESULT: value and self.evaluate(value)})
            case _:
                raise SyntaxError(f"A kernel cannot hold this {type(node).__name__}.")

    def count(self, node: ast.For, *bounds: Any) -> None:
        """A loop over a range. A step that is not known while compiling must be positive."""
        start, stop, step = (0, *bounds, 1) if len(bounds) == 1 else (*bounds, 1)[:3]
        if not any(isinstance(bound, Value) for bound in bounds):  # noqa: SIM102
            if len(range(*bounds)) <= MOST_UNROLLED:
                self.unroll(node.target, range(*bounds), node.body)
                return
        counter = f"{COUNTER}{len(self.loops)}"
        self.variables[counter] = start

        def test() -> Any:
            rising = isinstance(step, Value) or step > 0
            return self.variables[counter] < stop if rising else self.variables[counter] > stop

        def body() -> None:
            self.assign(node.target, self.variables[counter])
            self.variables[counter] += step
            self.run(node.body)

        self.loop(_assigned(node) | {counter}, test, body)

    def unroll(self, target: ast.expr, items: Any, body: Sequence[ast.stmt]) -> None:
        breaks: list[Edge] = []
        for item in items:
            if self.variables is not None:
                turns: list[Edge] = []
                self.assign(target, item)
                self.loops.append((breaks, turns))
                self.run(body)
                self.leave(turns)
                self.loops.pop()
                self.join(turns)
        self.leave(breaks)
        self.join(breaks)

    def assign(self, target: ast.expr, value: Any) -> None:
        match target:
            case ast.Name(name):
                self.variables[name] = value
            case ast.Subscript(owner, index):
                self.evaluate(owner)[self.evaluate(index)] = value
            case ast.Tuple(parts):
                for part, item in zip(parts, value, strict=True):
                    self.assign(part, item)
            case _:
                raise SyntaxError(f"A kernel cannot assign to this {type(target).__name__}.")

    def evaluate(self, node: Any) -> Any:
        match node:
            case ast.Name(name):
                for scope in (self.variables, self.function.__globals__, vars(builtins)):
                    if name in scope:
                        return scope[name]
                raise NameError(f'"{name}" does not have one kind of value on every path.')
            case ast.BinOp(left, op, right):
                return OPERATORS[type(op)](self.evaluate(left), self.evaluate(right))
            case ast.Attribute(owner, name):
                return getattr(self.evaluate(owner), name)
            case ast.Constant(value):
                return value
            case ast.Subscript(owner, index):
                return self.evaluate(owner)[self.evaluate(index)]
            case ast.Call(callee, args, keywords):
                function, given = self.evaluate(callee), self.items(args)
                if function in ON_VALUES and any(isinstance(x, Value) for x in given):
                    function = ON_VALUES[function]
                named: dict[Any, Any] = {k.arg: self.evaluate(k.value) for k in keywords}
                return function(*given, **named)
            case ast.UnaryOp(op, operand):
                return OPERATORS[type(op)](self.evaluate(operand))
            case ast.Compare(left, ops, rights):
                sides = self.items([left, *rights])
                tests = (OPERATORS[type(op)](*sides[i : i + 2]) for i, op in enumerate(ops))
                return reduce(operator.and_, tests)
            case ast.Tuple(parts) | ast.List(parts):
                return self.items(parts)
            case ast.BoolOp(op, operands):
                return self.logic(isinstance(op, ast.And), operands)
            case ast.IfExp(test, yes, no):
                return self.choose(
                    self.evaluate(test), lambda: self.evaluate(yes), lambda: self.evaluate(no)
                )
            case ast.ListComp(item, [source]) | ast.GeneratorExp(item, [source]) if not source.ifs:
                found, outer = [], self.variables
                self.variables = dict(outer)
                for one in self.evaluate(source.iter):
                    self.assign(source.target, one)
                    found.append(self.evaluate(item))
                self.variables = outer
                return tuple(found)
            case ast.Slice(lower, upper, None):
                return slice(lower and self.evaluate(lower), upper and self.evaluate(upper))
        raise SyntaxError(f"A kernel cannot hold this {type(node).__name__}.")

    def items(self, nodes: Sequence[ast.expr]) -> tuple[Any, ...]:
        found: list[Any] = []
        for node in nodes:
            starred = isinstance(node, ast.Starred)
            found += self.evaluate(node.value) if starred else [self.evaluate(node)]  # type: ignore
        return tuple(found)

    def logic(self, both: bool, operands: Sequence[ast.expr]) -> Any:
        """`and` or `or`, whose result is a boolean."""
        first = truth(self.evaluate(operands[0]))
        if len(operands) == 1:
            return first
        paths = (lambda: self.logic(both, operands[1:]), lambda: not both)
        return self.choose(first, *(paths if both else paths[::-1]))
