"""Count the arithmetic instructions of the hot kernels by width, for AVX2 and for AVX-512.

Run it as `python -m benchmarks.assembly`. It only compiles, so any x86 processor will do.
"""

import re
from collections import Counter
from typing import Any

import pmglmm
from pmglmm.compiler import Kernel, machine
from pmglmm.integration.choice import build_integrator
from pmglmm.integration.intercept import kernels
from pmglmm.integration.sums import derived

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


def kernels_of(family: str, link: str, n_nodes: Any) -> dict[str, Kernel]:
    ohio = pmglmm.datasets.load("ohio")
    model = pmglmm.Model("resp ~ age + (1|id)", ohio, family=family, link=link)
    problem = model._design.problem
    integrator: Any = build_integrator(problem.response, problem.terms, model._family, n_nodes)
    return {
        "integral": kernels.by_cluster.given(method=integrator.method(0)),
        "derived sums": derived.scores.given(integrand=integrator.integrand),
    }


def count(kernel: Kernel, processor: str) -> Counter[int]:
    target = machine.target_machine(processor)
    text = target.emit_assembly(machine.optimized(str(kernel.translate()), target))
    return Counter(WIDTHS[match] for match in ARITHMETIC.findall(text))


def main() -> None:
    print("| Instructions | Kernel | 1 double | 2 | 4 | 8 |\n" + "| --- " * 6 + "|")
    for label, processor in PROCESSORS.items():
        for name, model in MODELS.items():
            for part, kernel in kernels_of(*model).items():
                found = count(kernel, processor)
                cells = " | ".join(str(found[width]) for width in WIDTHS.values())
                print(f"| {label} | {name}: {part} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
