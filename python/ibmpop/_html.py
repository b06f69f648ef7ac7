"""Summaries for notebooks. All text is escaped here."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape


def _row(cells: Iterable[object], tag: str = "td") -> str:
    return "<tr>" + "".join(f'<{tag} style="text-align:left">{escape(str(cell))}</{tag}>' for cell in cells) + "</tr>"


def summary(
    title: str, facts: Iterable[Sequence[object]], header: Sequence[str], rows: Iterable[Sequence[object]]
) -> str:
    """A title, named facts, and a table."""
    tables = ["".join(map(_row, facts)), _row(header, "th") + "".join(map(_row, rows))]
    # The classes keep MathJax, old and new, from reading text between dollar signs as a formula.
    opening = '<div class="tex2jax_ignore mathjax_ignore">'
    return f"{opening}<strong>{escape(title)}</strong>{''.join(f'<table>{table}</table>' for table in tables)}</div>"
