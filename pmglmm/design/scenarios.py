"""The rows of a planned study."""

from dataclasses import replace
from typing import Any

from pmglmm.design.build import Design
from pmglmm.design.clusters import fit_factor, read_groups
from pmglmm.design.encoder import NewRows
from pmglmm.design.frames.table import Source, count_missing, read_table


def planned_rows(design: Design, new_data: Any) -> NewRows:
    """New rows in the fitted columns, but in clusters of their own."""
    rows, source, terms = design.encode(new_data, clusters=False), Source(new_data, "new_data"), []
    for fitted, term in zip(design._encoder.terms, rows.terms, strict=True):
        if parts := [part.unfitted() for part in fitted.factor.expressions]:
            table, missing = read_table(source, (name for part in parts for name in part.columns))
            if missing:
                raise ValueError(
                    f"new_data has missing cluster labels ({count_missing(missing)}). Give every "
                    "row one, since rows of a cluster share their effects."
                )
            table = table if rows.kept is None else table.take(rows.kept)
            factor, codes = fit_factor(parts, [read_groups(part, table) for part in parts])
            term = replace(term, codes=codes, labels=factor.labels)
        if fitted.linking is not None:
            term = fitted.linking.apply(term, fitted.linking.table(source, rows.kept))
        terms.append(term)
    return replace(rows, terms=tuple(terms))
