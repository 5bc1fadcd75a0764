"""Text that may not be what was meant: numbers read as text, and labels that nearly agree."""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pmglmm.core.errors import DataWarning, offenders, warn
from pmglmm.design.frames.columns import Labels

# As people write them: with any separators, a sign, a currency, a percent sign or a unit.
_NUMBER = re.compile(
    r"['(]?[-+−–]?\s*[$€£¥₹]?\s*[-+−–]?(?:\d+(?:[.,'’\s]\d+)*\.?|[.,]\d+)"
    r"(?:[eE][-+−]?\d+)?\s*[%$€£¥₹]?[-)]?"
)
_PLAIN_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
# As programs write one identifier: 7, 007, 7.0, and R's 7e+05. Not 7.10, which may follow 7.9.
_WHOLE_NUMBER = re.compile(r"-?\d+(?:\.0+)?|\d(?:\.\d+)?e\+\d\d")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(?:[,'’\s]\d{3})+(?:\.\d+)?")
_DECIMAL_COMMA = re.compile(r"[-+]?[\d.\s]*,\d+(?:[eE][-+]?\d+)?")
_WITH_UNIT = re.compile(r"[-+]?\d+(?:[.,]\d+)?\s*([^\d\s]+)")
# Colour codes, HTML tags, invisible characters and a closing full stop. Not "+", "-" or "*",
# which tell grades and blood groups apart.
_STRAY_MARKS = re.compile(
    r"\x1b\[[\d;]*m|</?(?:b|br|div|em|i|p|span|strong)/?>|&nbsp;"
    r"|[\x00-\x1f\xad\u200b-\u200f\u2060\ufeff]|(?<=\w)[.,;]$"
)
_WRAPPED = re.compile(r"(\*\*|[\"'`])(\w.*)\1")
_MISSING_MARKS = frozenset(["n/a", "n.a", "#n/a", "nan", "<na>", "nat", "null", "?", ".", "\\n"])
# With the year first or last, and perhaps a time of day.
_DATE = re.compile(
    r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/. ])(?:\d\d?|[A-Za-z]{3,9})\2(?:\d\d){1,2})"
    r"(?:[ T]\d\d?:\d\d.*)?"
)
_TIME_ZONE = re.compile(r"(?<=:\d\d)(?:Z|[-+]\d\d:\d\d)$")
FEW_LEVELS = 12  # up to this many, "0", "1", "2+" or "5 mg", "10 mg" are taken for categories


def listed(values: Iterable[object], most: int = 6) -> str:
    """The first few values, in quotes."""
    quoted = [f'"{value}"' for value in values]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def loosely(level: object) -> str:
    """A label without its type, case, spaces, stray marks, idle zeros and encoding of accents."""
    text = "".join(unicodedata.normalize("NFKC", str(level)).casefold().split())
    if text.isdecimal():
        return text.lstrip("0") or "0"
    if text.isalnum():
        return text
    text = _STRAY_MARKS.sub("", text)
    if wrapped := _WRAPPED.fullmatch(text):
        text = wrapped[2]
    if _WHOLE_NUMBER.fullmatch(text):
        return f"{Decimal(text).to_integral_value():f}"
    return text.removesuffix("00:00:00") or text


def rewritten(unseen: Sequence[object], fitted: Sequence[object]) -> list[object]:
    """The unseen labels that a file or a change of type may have made of fitted ones."""
    keys, date_forms = set(map(_value, fitted)), set(map(_date_form, fitted))
    return [
        label
        for label in unseen
        if _value(label) in keys
        or (_date_form(label) not in date_forms and any(map(str.isdigit, str(label))))
    ]


def _value(label: object) -> object:
    """Equal for a number in any spelling or precision, and for a clock's time in any zone."""
    text = loosely(_TIME_ZONE.sub("", str(label)))
    if text.isdecimal() or not _PLAIN_NUMBER.fullmatch(text):
        return text
    number = float(text)
    return f"{number:.0f}" if number.is_integer() else f"{number:.7g}"


def _date_form(label: object) -> str | None:
    """How a date is held or written, if the label is one. Dates of two forms are never equal."""
    if isinstance(label, datetime.date | pd.Period):
        return f"{type(label).__name__}, zoned: {getattr(label, 'tzinfo', None) is not None}"
    text = str(label).strip()
    return re.sub(r"\w+", "0", text) if _DATE.fullmatch(text) else None


def refuse_numbers_as_text(
    labels: Labels, name: str, index: Sequence[Any], *, categories: bool = False
) -> None:
    """Raise if most rows of a text column read as numbers. `categories` offers that reading."""
    if labels.kind != "text":
        return
    all_levels, labels = labels.levels, labels.compact()
    texts = [str(level).strip() for level in labels.level_list]
    many = len(texts) > FEW_LEVELS
    numeric = _matches(_NUMBER, texts)
    units = [match[1] if (match := _WITH_UNIT.fullmatch(text)) else None for text in texts]
    if many and len(set(units) - {None}) == 1:
        numeric |= np.array([unit is not None for unit in units])
    if not numeric.any():
        return
    others = [text for text, number in zip(texts, numeric, strict=True) if not number]
    if 2 * labels.counts()[numeric].sum() <= labels.counts().sum() and not (
        many and numeric.mean() > 0.5
    ):
        return
    if others and not many and all(re.search(r"\d", text) for text in others):
        return

    odd = numeric & ~_matches(_PLAIN_NUMBER, texts)
    unusual = [text for text, is_odd in zip(texts, odd, strict=True) if is_odd]
    if not unusual:
        odd, cause = ~numeric, "other"
        remedy = "Correct them, or name them in na_values= of pandas.read_csv."
    elif _matches(_THOUSANDS, unusual).all():
        cause = "separated"
        remedy = 'If that is a thousands separator, read the file with thousands=","'
        remedy += ' (or the mark in use); if it is a decimal comma, with decimal=",".'
    elif _matches(_DECIMAL_COMMA, unusual).all():
        cause, remedy = "decimal-comma", 'Read the file with decimal=",".'
    else:
        cause = "formatted"
        remedy = "Remove the symbols and separators, then convert it with pandas.to_numeric."
    if odd.any():
        values = labels.levels.to_numpy()[labels.codes]
        evidence = f": it has {offenders(values, odd[labels.codes], index, cause)}"
    else:
        evidence, remedy = f" ({listed(texts, 3)})", "Convert it with pandas.to_numeric."
        if strays := [level for level in all_levels if not _NUMBER.fullmatch(str(level).strip())]:
            evidence = f", because of {listed(strays, 3)} in rows that were dropped"
            remedy = "Remove those rows, then convert it with pandas.to_numeric."
    if categories:
        remedy += f" If the values are categories, write factor({written(name)})."
    raise ValueError(f'"{name}" holds numbers stored as text{evidence}. {remedy}')


def doubt_dates(labels: Labels, name: str) -> None:
    """Warn if a predictor of plain text reads as dates. Two are a before and an after."""
    if labels.kind != "text" or len(labels.levels) < 3:
        return
    texts = [str(level).strip() for level in labels.level_list]
    if 2 * np.count_nonzero(_matches(_DATE, texts)) > len(texts):
        warn(
            f'"{name}" holds dates stored as text ({listed(labels.levels, 3)}), so each gets a '
            "coefficient of its own. For a trend, convert them to numbers, such as days since the "
            f"start. If they are categories, write factor({written(name)}).",
            DataWarning,
        )


def written(name: str) -> str:
    """A column's name as a formula needs it."""
    return name if name.replace(".", "_").isidentifier() or name.endswith(")") else f"`{name}`"


def doubt_labels(labels: Labels, name: str) -> None:
    """Warn of levels that nearly agree, and of levels that look like marks for a missing value."""
    if labels.levels.dtype.kind not in "OU":
        return
    levels = labels.level_list
    keys = [loosely(level) for level in levels]
    if len(set(keys)) < len(keys):
        spellings: dict[str, list[object]] = {}
        for key, level in zip(keys, levels, strict=True):
            spellings.setdefault(key, []).append(level)
        alike = [" and ".join(map(repr, same[:4])) for same in spellings.values() if len(same) > 1]
        rest = f"; and {len(alike) - 3:,} more such sets" if len(alike) > 3 else ""
        warn(
            f'"{name}" has labels that differ only by case, spaces, stray marks, zeros or type: '
            f"{'; '.join(alike[:3])}{rest}. They are kept apart. If they mean the same, merge "
            "them, as with .astype(str).str.strip().str.lower() or pandas.to_numeric.",
            DataWarning,
        )
    if labels.kind == "text" and not _MISSING_MARKS.isdisjoint(keys):
        marks = [level for key, level in zip(keys, levels, strict=True) if key in _MISSING_MARKS]
        warn(
            f'"{name}" has {listed(marks)} among its labels, which is kept as a label like any '
            "other. If it marks missing values, replace it with NaN; if not, make the column a "
            "categorical.",
            DataWarning,
        )


def doubtful_levels(labels: Labels) -> np.ndarray:
    """A mask of the levels of which `doubt_labels` would speak."""
    keys = [loosely(level) for level in labels.level_list]
    counts = Counter(keys)
    return np.array([counts[key] > 1 or key in _MISSING_MARKS for key in keys], dtype=bool)


def _matches(pattern: re.Pattern[str], texts: Sequence[str]) -> np.ndarray:
    return np.array([pattern.fullmatch(text) is not None for text in texts], dtype=bool)
