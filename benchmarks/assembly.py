"""Count the arithmetic instructions of the hot kernels by width, for AVX2 and for AVX-512.

Run it as `python -m benchmarks.assembly`. It only compiles, so any x86 processor will do.
"""

import re
from collections import Counter
from typing import Any
from unittest import mock

import pmglmm
from pmglmm.compiler import machine

PROCESSORS = {"AVX2": "haswell", "AVX-512": "skylake-avx512"}
ARITHMETIC = re.compile(
    r"^\s*v(?:add|sub|mul|div|sqrt|fn?m(?:add|sub)\d+)([ps])d\s.*%([xyz])mm", re.M
)
WIDTHS = {("s", "x"): 1, ("p", "x"): 2, ("p", "y"): 4, ("p", "z"): 8}
MODELS = {  # the family, its link, and the number of nodes
    "logit, trapezoid": ("bernoulli", "logit", "auto"),
    "logit, Gauss-Hermite": ("bernoulli", "logit", 8),
    "probit": ("bernoulli", "probit", "auto"),
    "cloglog": ("bernoulli", "cloglog", "auto"),
    "Poisson": ("poisson", "log", "auto"),
}


def new_modules(family: str, link: str, n_nodes: Any) -> list[str]:
    """The LLVM code that this fit needs, and that no fit before it did."""
    ohio = pmglmm.datasets.load("ohio")
    with mock.patch.object(machine, "load", wraps=machine.load) as load:
        pmglmm.Model("resp ~ age + (1|id)", ohio, family=family, link=link).fit_ml(n_nodes=n_nodes)
    return [call.args[0] for call in load.call_args_list]


def count(modules: list[str], processor: str) -> Counter[int]:
    target = machine.target_machine(processor)
    text = "\n".join(target.emit_assembly(machine.optimized(one, target)) for one in modules)
    return Counter(WIDTHS[match] for match in ARITHMETIC.findall(text))


def main() -> None:
    print("| Kernels | Instructions | 1 double | 2 | 4 | 8 |\n" + "| --- " * 6 + "|")
    for name, model in MODELS.items():
        modules = new_modules(*model)
        for label, processor in PROCESSORS.items():
            found = count(modules, processor)
            cells = " | ".join(str(found[width]) for width in WIDTHS.values())
            print(f"| {name} | {label} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
