"""Fit each workload by pmglmm and its installed peers, and write the tables and the plot."""

import argparse
import json
import sys
from pathlib import Path

import pandas as pd

from benchmarks.peers import report
from benchmarks.peers.judging import Judge
from benchmarks.peers.races import RACES, TIME_LIMIT
from benchmarks.peers.running import measure, missing, written

ROOT = Path(__file__).parents[2]


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.peers", description=__doc__)
    for option, names in (("--workloads", list(RACES)), ("--packages", list(report.STYLES))):
        listed = f"some of {', '.join(names)}; with none, only the page is written"
        parser.add_argument(
            option, nargs="*", choices=names, default=names, metavar="NAME", help=listed
        )
    parser.add_argument("--time-limit", type=float, help=f"seconds per fit; {TIME_LIMIT:g}")
    parser.add_argument("--page", type=Path, default=ROOT / "docs" / "performance.md")
    parser.add_argument(
        "--results",
        type=Path,
        default=ROOT / "output" / "peers.json",
        help="where results are stored as they come; a run replaces only those that it measures",
    )
    return parser.parse_args()


def _run(name: str, results: report.Results, chosen: argparse.Namespace) -> list[str]:
    """Add a workload's results, and return the failures."""
    race, failures = RACES[name], []
    entrants = [e for e in race.entrants if e.package in chosen.packages and not missing(e.package)]
    if not entrants:
        return []
    if race.from_r and missing("lme4"):
        print(f"Skipping {name}, whose data come with R's lme4.")
        return []
    with written(race.frame(), race.formula) as folder:
        judge, own = Judge(race, pd.read_csv(folder / "data.csv")), results.setdefault(name, {})
        for entrant in entrants:
            own.pop(entrant.name, None)
            try:
                row = measure(race, entrant, folder, chosen.time_limit or race.time_limit)
            except (RuntimeError, TimeoutError) as error:
                failures.append(f"{entrant.name} failed on {name}: {error or 'it did not start'}")
            else:
                if "values" in row:
                    row |= judge(entrant, row["loglik"], row["values"])
                own[entrant.name] = row
                print(f"{name:17} {entrant.name:16} {report.seconds(row)}", flush=True)
            chosen.results.write_text(json.dumps(results, indent=1))
    return failures


def main() -> None:
    chosen = _arguments()
    results = json.loads(chosen.results.read_text()) if chosen.results.exists() else {}
    chosen.results.parent.mkdir(parents=True, exist_ok=True)
    for package in chosen.packages if chosen.workloads else ():
        if advice := missing(package):
            print(f"Skipping {package}, which was not found. {advice}")
    failures = [failure for name in chosen.workloads for failure in _run(name, results, chosen)]
    for name, entrant in report.disputed(results):
        row = results[name][entrant]
        failures.append(
            f"{entrant} disagrees with pmglmm on {name}: by {row['gap_in_se']:.2g} standard "
            f"errors, and by a share of {row['loglik_gap']:.2g} in the log-likelihood."
        )
    if any(results.values()):
        report.write_page(results, chosen.page)
        print(f"\n{report.markdown(results)}\n\nWritten to {chosen.page}.")
    sys.exit("\n".join(failures) or None)


if __name__ == "__main__":
    main()
