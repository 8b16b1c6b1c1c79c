"""Tables for notebooks: sensible digits, where the rows came from, and a CSV to download."""

import base64
import html
import re
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bilevel.studies.files import to_csv
from bilevel.studies.task import provenance


def short(value: float) -> str:
    """Two or three significant digits."""
    if value == 0 or 100 <= abs(value) < 1e5:
        return f"{value:,.0f}"
    if 0.01 <= abs(value) < 100:
        return f"{value:#.{2 if abs(value) < 1 else 3}g}"
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{value:.1e}")


def _cell(value: Any, heading: str) -> str:
    if pd.isna(value):
        return "–"
    if not isinstance(value, float):
        return str(value)
    if heading == "ε":
        return f"{value:g}"
    if re.search(r"Iterations|Nodes|Cases|Bus\b|MB", heading):
        return f"{value:,.0f}"
    return f"{round(value, 2) + 0.0:,.2f}" if re.search(r"\$|MW|MVAr", heading) else short(value)


def origin(rows: pd.DataFrame) -> str:
    """Whether these result rows were solved now or read, and with what."""
    words = {"live": "Solved when this page was built", "stored": "Read from the stored full run"}
    groups = rows.groupby(["source", "software", "hardware"]).size()
    return " ".join(
        f"{words[source]} ({count} {'case' if count == 1 else 'cases'}): {software}; {hardware}."
        for (source, software, hardware), count in groups.items()
    )


@dataclass(frozen=True, repr=False)
class Table:
    """`rows` are the results behind it. A heading 'A|B' puts B under A."""

    title: str
    frame: pd.DataFrame
    rows: pd.DataFrame

    def _text(self) -> pd.DataFrame:
        cells = {name: [_cell(x, name) for x in self.frame[name]] for name in self.frame}
        text = pd.DataFrame(cells)
        if any("|" in name for name in cells):
            text.columns = pd.MultiIndex.from_tuples([("", *n.split("|"))[-2:] for n in cells])
        return text

    def __repr__(self) -> str:
        return f"{self.title}\n{self._text().to_string(index=False)}"

    def _repr_html_(self) -> str:
        title = f'<p class="table-title"><strong>{html.escape(self.title)}</strong></p>'
        if self.frame.empty:
            return f"{title}<p>These parameters leave no rows for this table.</p>"
        plain = self.frame.rename(columns=lambda name: name.replace("|", ": "))
        data = base64.b64encode(to_csv(plain).encode("utf-8-sig")).decode()
        name = re.sub(r"[^a-z0-9]+", "-", self.title.lower())[:50].strip("-")
        height = "30rem" if len(self.frame) > 60 else "none"
        wordy = self.frame.map(lambda cell: len(str(cell)) > 50).any(axis=None)
        body = self._text().to_html(index=False, border=0, classes="wordy" if wordy else None)
        return (
            f'<div class="result-table tex2jax_ignore mathjax_ignore">{title}'
            f'<div tabindex="0" style="overflow: auto; max-height: {height}">{body}</div>'
            f'<p class="table-origin"><a download="{name}.csv" href="data:text/csv;base64,{data}">'
            f"Download as CSV</a>. {html.escape(origin(self.rows))}</p></div>"
        )


def rows_of(*results: Any) -> pd.DataFrame:
    """The origin of results that a notebook solved itself."""
    return pd.DataFrame([provenance() | {"source": "live"} for _ in results])
