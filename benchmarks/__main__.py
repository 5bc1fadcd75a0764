"""Run the benchmarks that are named, or all, and print a Markdown table."""

import argparse
import importlib
import logging

NAMES = (
    "kernel",
    "scaling",
    "crossed",
    "covariance",
    "hard_effects",
    "gaussian",
    "families",
    "gradient",
    "sampling",
    "exact",
    "waiting",
    "any_model",
    "bootstrap",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(NAMES))
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print("| Measure | Workload | pmglmm | Peer | Peer's | Ratio | Target |\n" + "| --- " * 7 + "|")
    for name in names:
        for found in importlib.import_module(f"benchmarks.{name}").run():
            ours, theirs = (
                f"{float(f'{x:.3g}'):,g} {found.unit}" for x in (found.ours, found.theirs)
            )
            missed = ", missed" * (found.ratio < (found.target or 0))
            target = "" if found.target is None else f"{found.target:.3g}{missed}"
            cells = (
                found.measure,
                found.workload,
                ours,
                found.peer,
                theirs,
                f"{found.ratio:.3g}",
                target,
            )
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
