"""Count the arithmetic instructions of the hot kernels by width, for AVX2 and for AVX-512.

Run it as `python -m benchmarks.assembly`. It only compiles, so any x86 processor will do.
"""

import os
import re
import subprocess
import sys
import tempfile
from collections import Counter

PROCESSORS = {"AVX2": "haswell", "AVX-512": "skylake-avx512"}
ARITHMETIC = re.compile(
    r"^\s*v(?:add|sub|mul|div|sqrt|fn?m(?:add|sub)\d+)([ps])d\s.*%([xyz])mm", re.M
)
WIDTHS = {("s", "x"): 1, ("p", "x"): 2, ("p", "y"): 4, ("p", "z"): 8}


def count(label: str) -> None:
    from pmglmm.families.mirrored import MIRRORED
    from pmglmm.kernels import intercept, logit_hermite, logit_rule, mirrored_rule

    from pmglmm.compiler import Kernel
    from pmglmm.families import logit_sums, poisson

    kernels = {
        "integrate": intercept.integrate,
        "logit, Gauss-Hermite": logit_hermite.logit_hermite,
        "logit, trapezoid": logit_rule.logit_trapezoid,
        **{link: mirrored_rule.mirrored_rule(one) for link, one in MIRRORED.items()},
        "logit rows": Kernel(logit_sums.rows),
        "Poisson values": Kernel(poisson.values),
    }
    for name, kernel in kernels.items():
        kernel.address  # noqa: B018
        text = kernel._compiled.owner._library.get_asm_str()
        found = Counter(WIDTHS[match] for match in ARITHMETIC.findall(text))
        print(f"| {label} | {name} | {' | '.join(str(found[w]) for w in WIDTHS.values())} |")


def main() -> None:
    print("| Instructions | Kernel | 1 double | 2 | 4 | 8 |\n" + "| --- " * 6 + "|", flush=True)
    for label, processor in PROCESSORS.items():
        with tempfile.TemporaryDirectory() as cache:
            numba = {"CPU_NAME": processor, "CPU_FEATURES": "", "CACHE_DIR": cache}
            environment = os.environ | {f"NUMBA_{name}": value for name, value in numba.items()}
            command = [sys.executable, "-c", f"from {__spec__.name} import count; count({label!r})"]
            subprocess.run(command, env=environment, check=True)


if __name__ == "__main__":
    main()
