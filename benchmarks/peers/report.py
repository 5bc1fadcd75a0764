"""The tables and the plot of the stored results."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.peers.judging import agrees
from benchmarks.peers.races import RACES, Entrant
from pmglmm.integration.base import TOTAL_TOLERANCE

Results = dict[str, dict[str, dict[str, Any]]]  # by workload, and then by entrant
BEGIN, END = "<!-- bench-peers begins -->", "<!-- bench-peers ends -->"
PLOT = "peers.png"
# The colour and the mark of each package.
STYLES = {
    "pmglmm": ("#0072b2", "o"),
    "gpboost": ("#e69f00", "s"),
    "glmm": ("#56b4e9", "*"),
    "glmmTMB": ("#009e73", "^"),
    "lme4": ("#d55e00", "v"),
    "ordinal": ("#cc79a7", "D"),
    "fixest": ("#000000", "P"),
    "pyfixest": ("#999999", "X"),
}


def rows(results: Results) -> Iterator[tuple[str, Entrant, dict[str, Any]]]:
    for name, race in RACES.items():
        for entrant in race.entrants:
            if row := results.get(name, {}).get(entrant.name):
                yield name, entrant, row


def disputed(results: Results) -> list[tuple[str, str]]:
    return [
        (name, entrant.name)
        for name, entrant, row in rows(results)
        if "over" not in row and not agrees(RACES[name], entrant, row)
    ]


def _figure(value: float, digits: int = 2) -> str:
    return f"{float(f'{value:.{digits}g}'):,g}"


def seconds(row: dict[str, Any]) -> str:
    return f"{'over ' * ('over' in row)}{_figure(row['seconds'], 3)} s"


def _table(head: list[str], body: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (head, ["---"] * len(head), *body))


def _ratios(results: Results) -> str:
    body, left_out = [], disputed(results)
    for name, race in RACES.items():
        found = {k: row for k, row in results.get(name, {}).items() if (name, k) not in left_out}
        every_peer = tuple(one for one in race.entrants if one.package != "pmglmm")
        for ours, peers, target in race.targets or [(race.entrants[0], every_peer, 0)]:
            names = [peer.name for peer in peers if peer.name in found]
            if not names or ours.name not in found or "over" in found[ours.name]:
                continue
            peer = min(names, key=lambda one: found[one]["seconds"])
            ratio = found[peer]["seconds"] / found[ours.name]["seconds"]
            over = "over" in found[peer]
            verdict = "" if ratio >= target else ", not shown" if over else ", missed"
            cells = ["over " * over + _figure(ratio), f"{target:g}{verdict}" if target else ""]
            body.append([f"`{name}`", ours.name, peer, *cells])
    return _table(["Workload", "Our fit", "Peer", "Times faster", "Target"], body)


def _measures(results: Results) -> str:
    body, last, left_out = [], None, disputed(results)
    for name, entrant, row in rows(results):
        memory = shortfall = sd_error = ""
        if math.isfinite(megabytes := row.get("bytes", math.nan) / 1e6):
            memory = "under 1 MB" if megabytes < 1 else f"{_figure(megabytes)} MB"
        if "shortfall" in row:
            small = row["shortfall"] < TOTAL_TOLERANCE
            shortfall = "0" if small else _figure(row["shortfall"])
            sd_error = f"{row['sd_error']:+z.1%}".replace("+0.0%", "0")
        who = entrant.name + " (disagrees)" * ((name, entrant.name) in left_out)
        body.append([f"`{name}`" * (name != last), who, seconds(row), memory, shortfall, sd_error])
        last = name
    head = ["Workload", "Fit", "Time", "Peak memory", "Log-likelihood lost", "Error in `sd`"]
    return _table(head, body)


def markdown(results: Results) -> str:
    versions = {one.package: row["version"] for _, one, row in rows(results) if "version" in row}
    listed = ", ".join(f"{package} {version}" for package, version in versions.items())
    plot = f"![The time of each package's fit, and the error in its sd]({PLOT})"
    return "\n\n".join([plot, _ratios(results), _measures(results), f"Versions: {listed}."])


def write_page(results: Results, page: Path) -> None:
    """Replace what lies between the markers. A page without them gets them at its end."""
    text = page.read_text(encoding="utf-8") if page.exists() else ""
    if BEGIN not in text or END not in text:
        text += f"\n{BEGIN}{END}\n"
    before, after = text.partition(BEGIN)[0], text.partition(END)[2]
    page.write_text(f"{before}{BEGIN}\n\n{markdown(results)}\n\n{END}{after}", encoding="utf-8")
    _plot(results).savefig(page.with_name(PLOT), dpi=110)


def _plot(results: Results) -> Any:
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.ticker import FuncFormatter, PercentFormatter

    shown = [
        (name, entrant, row)
        for name, entrant, row in rows(results)
        if entrant.package != "pmglmm" or entrant == RACES[name].entrants[0]
    ]
    names = list(dict.fromkeys(name for name, _, _ in shown))
    figure = Figure((9, 1.5 + 0.3 * len(names)), layout="constrained")
    times, errors = figure.subplots(1, 2, sharey=True, width_ratios=(2.2, 1))
    for name, entrant, row in shown:
        (colour, mark), y = STYLES[entrant.package], names.index(name)
        fill = "none" if "over" in row else colour
        times.plot(row["seconds"], y, mark, color=colour, markerfacecolor=fill)
        if "sd_error" in row:  # Laplace fits coincide, so each is a little below the last
            shift = 0.12 * (list(STYLES).index(entrant.package) - 2)
            errors.plot(row["sd_error"], y + shift, mark, color=colour, markersize=5)
    times.set(xscale="log", xlabel="Seconds from the frame to standard errors, on one thread")
    times.set(yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.4, -0.6))
    times.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    errors.set(xlabel="Error in sd, against the exact fit")
    errors.xaxis.set_major_formatter(PercentFormatter(1, 0))
    errors.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    errors.tick_params(left=False)
    for ax in (times, errors):
        ax.grid(color="0.92")
        ax.spines[["top", "right"]].set_visible(False)
    packages = {entrant.package for _, entrant, _ in shown}
    keys = [
        Line2D([], [], color=colour, marker=mark, linestyle="", label=package)
        for package, (colour, mark) in STYLES.items()
        if package in packages
    ]
    title = "A hollow mark is a fit that was stopped at its time limit" * any(
        "over" in row for _, _, row in shown
    )
    figure.legend(
        handles=keys,
        title=title,
        loc="outside upper center",
        ncols=8,
        frameon=False,
        columnspacing=1,
        handletextpad=0,
    )
    return figure
