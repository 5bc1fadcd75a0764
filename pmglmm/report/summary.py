"""A fit as tables, laid out as lme4's summary is, for a terminal and for a notebook."""

import html
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmglmm.core.markup import without_math
from pmglmm.design import Design
from pmglmm.families import Family
from pmglmm.fitting.estimate import Estimate
from pmglmm.inference.fitted import two_sided
from pmglmm.pickles import Storable

METHODS = {"ML": "maximum likelihood", "REML": "REML", "MAP": "maximum a posteriori"}
WIDTH = 96


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    n_labels: int  # the leading columns that hold text, and align left

    def text(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        align = [str.ljust] * self.n_labels + [str.rjust] * (len(widths) - self.n_labels)
        body = (
            " " + "  ".join(f(cell, w) for f, cell, w in zip(align, line, widths, strict=True))
            for line in lines
        )
        return "\n".join([f"{self.title}:"] * bool(self.title) + [line.rstrip() for line in body])

    def html(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            sides = ("left" if i < self.n_labels else "right" for i in range(len(cells)))
            return "".join(
                f'<{tag} style="text-align:{side};padding:2px 8px">{html.escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )

        title = f"<p><b>{html.escape(self.title)}</b></p>" if self.title else ""
        body = "".join(f"<tr>{line(row, 'td')}</tr>" for row in self.rows)
        head = f"<thead><tr>{line(self.header, 'th')}</tr></thead>"
        return f'{title}<table style="margin-left:0">{head}<tbody>{body}</tbody></table>'


@dataclass(frozen=True, repr=False)
class Summary(Storable):
    """Prints as text, and shows as HTML in a notebook."""

    _heading: str
    _facts: Sequence[tuple[str, str]]
    _tables: Sequence[Table]
    _notes: Sequence[str] = ()

    def __repr__(self) -> str:
        width = max((len(name) for name, _ in self._facts), default=0)
        facts = [f" {name:>{width}}: {value}" for name, value in self._facts]
        notes = [textwrap.fill(note, WIDTH) for note in self._notes]
        return "\n\n".join(
            ["\n".join([self._heading, *facts]), *map(Table.text, self._tables), *notes]
        )

    def _repr_html_(self) -> str:
        facts = "".join(f"<br>{html.escape(f'{name}: {value}')}" for name, value in self._facts)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes)
        tables = "".join(map(Table.html, self._tables))
        return without_math(f"<p><b>{html.escape(self._heading)}</b>{facts}</p>{tables}{notes}")


def number(value: float) -> str:
    """Four decimals where that shows at least three digits and not too many."""
    if math.isnan(value):
        return "-"
    return f"{value:.4f}" if value == 0 or 0.01 <= abs(value) < 1e6 else f"{value:.3e}"


def p_value(p: float) -> str:
    if math.isnan(p):
        return "-"
    return "<2e-16" if p < 2e-16 else f"{p:.4f}" if p >= 1e-3 else f"{p:.1e}"


def _links(family: Family) -> str:
    pairs = zip(family.predictor_names[1:], family.predictor_links[1:], strict=True)
    others = [] if family.makes_predictors else [f"{link} for {name}" for name, link in pairs]
    return ", ".join([f"{family.link} link", *others])


def describe_model(design: Design, family: Family) -> list[tuple[str, str]]:
    problem = design.outline
    clusters = {
        term.factor: len(term.groups[1]) if term.covariance.serial else term.n_clusters
        for term in problem.terms
    }
    facts = [("Formula", design.formula), ("Family", f"{family.name} ({_links(family)})")]
    if design.response_levels and family.counts_successes:
        failure, success = design.response_levels
        facts.append(("Success", f'{design.response_name} is "{success}", not "{failure}"'))
    elif design.response_levels:
        separator = " < " if family.ordered else ", "
        base, *others = design.response_levels
        base += " (the base)" * (not family.ordered)
        facts.append(("Categories", separator.join([base, *others])))
    if family.residual and (occasions := problem.response.occasions):
        facts.append(("Residual", family.residual))
        clusters[str(occasions.labels.name)] = len(occasions.labels)
    counts = [f"{n:,} clusters of {factor}" for factor, n in clusters.items()]
    facts.append(("Data", ", ".join([f"{problem.n_rows:,} rows", *counts])))
    if problem.response.weights is not None:
        total = problem.response.total_weight
        facts.append(("Weights", f"each row counts as often as its weight, {total:,.10g} in all"))
    if problem.response.cluster_weight_range is not None:
        low, high = problem.response.cluster_weight_range
        facts.append(("Cluster weights", f"from {low:,.4g} to {high:,.4g}"))
    return facts


def summarize(
    design: Design, family: Family, estimate: Estimate, criteria: dict[str, float]
) -> Summary:
    facts = [*describe_model(design, family), ("Integration", estimate.integration)]
    tables = [Table("", list(criteria), [[f"{value:.2f}" for value in criteria.values()]], 0)]
    se = np.sqrt(estimate.covariance.diagonal())
    tables += [_effects_table(estimate), _aux_table(estimate, se), _coef_table(estimate, se)]
    notes = [family.note] if family.note else []
    notes += [*estimate.notes, *(f"Warning: {doubt.message}" for doubt in estimate.doubts)]
    notes += [
        f"The effects of {term.factor} have a {term.mixing} distribution. Their sd is its scale "
        "parameter, not a standard deviation."
        for term in estimate.parameters.covariances
        if term.mixing != "normal"
    ]
    kind = "mixed model" if design.outline.terms else "model"
    if estimate.fixed_effects is not None:
        kind = "model with fixed cluster effects"
    heading = f"Generalised linear {kind}, fitted by {METHODS[estimate.method]}"
    return Summary(heading, facts, [table for table in tables if table.rows], notes)


def _effects_table(estimate: Estimate) -> Table:
    terms = estimate.parameters.covariances
    normal = all(term.mixing == "normal" for term in terms)
    header = ["Groups", "Name", *(["Variance", "Std.Dev."] if normal else ["Scale"]), "Std. Error"]
    groups = (("corr", "Corr"), ("loading", "Loadings"))
    others = ", ".join(title for group, title in groups if estimate.parameters.labels[group])
    rows = []
    for term, places in estimate.parameters.term_places():
        own = term.describe(estimate.values[places], estimate.covariance[np.ix_(places, places)])
        for j, (name, sd, se, text) in enumerate(own):
            numbers = map(number, [sd**2] * normal + [sd, se])
            rows.append([term.factor * (j == 0), name, *numbers, *[text] * bool(others)])
    return Table("Random effects", header + [others] * bool(others), rows, 2)


def _aux_table(estimate: Estimate, se: np.ndarray) -> Table:
    labels, part = estimate.parameters.labels["aux"], estimate.parameters.slices["aux"]
    cells = zip(labels, estimate.values[part], se[part], strict=True)
    rows = [[label, number(value), number(error)] for label, value, error in cells]
    return Table("Family parameters", ["", "Estimate", "Std. Error"], rows, 1)


def _coef_table(estimate: Estimate, se: np.ndarray) -> Table:
    """A mode has no sampling distribution to test against, so MAP shows no p-values."""
    tested, df, rows = estimate.method != "MAP", estimate.df, []
    for j, label in enumerate(estimate.parameters.coef_names):
        value, error = estimate.values[j], se[j]
        statistic = value / error if error > 0 else math.nan
        test = ["-" if math.isnan(statistic) else f"{statistic:.2f}"]
        if df is None:
            test.append(p_value(math.erfc(abs(statistic) / math.sqrt(2))))
        else:
            test = [f"{df[j]:.1f}", *test, p_value(float(two_sided(statistic, df[j])))]
        rows.append([label, number(value), number(error), *test * tested])
    tests = ["z value", "Pr(>|z|)"] if df is None else ["df", "t value", "Pr(>|t|)"]
    header = ["", "Estimate", "Std. Error", *tests * tested]
    return Table(
        "Fixed effects" if estimate.fixed_effects is None else "Coefficients", header, rows, 1
    )
