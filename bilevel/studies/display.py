"""What a notebook shows: captioned figures and tables, and folded source."""

import base64
import html
import inspect
import io
import pkgutil
import re
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import matplotlib.figure
import numpy as np
import pandas as pd
from PIL import Image
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer

from bilevel.results.plots import BLACK, BLUE, GREEN, GREY, ORANGE, RED, SKY, panels
from bilevel.runtime.files import to_csv
from bilevel.sweeps.task import provenance

__all__ = [
    "BLACK", "BLUE", "GREEN", "GREY", "ORANGE", "RED", "SKY",
    "Figure", "Source", "Table", "panels", "rows_of", "short",
]  # fmt: skip
PHONE_INCHES = 4.5
DIFFERS = "≠ "
PLAIN = "tex2jax_ignore mathjax_ignore"  # a dollar sign is money here


def short(value: float) -> str:
    """Two or three significant digits."""
    if value == 0 or 100 <= abs(value) < 1e5:
        return f"{value:,.0f}"
    if 0.01 <= abs(value) < 100:
        return f"{value:#.{2 if abs(value) < 1 else 3}g}".rstrip(".")
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{value:.1e}")


def figure_of(value: float) -> str:
    """For a column that mixes dollars, counts and percentages."""
    if pd.isna(value):
        return "no schedule"
    if abs(value) >= 100 or value == round(value):
        return f"{value:,.2f}".removesuffix(".00")
    return short(value) if abs(value) < 1 else f"{value:.3g}"


def _cell(value: Any, heading: str) -> str:
    if pd.isna(value):
        return "–"
    if not isinstance(value, float):
        return str(value)
    if heading == "ε":
        return f"{value:g}"
    if "%" in heading and 0 < abs(value) < 1e-10:  # rounding noise
        return "< 1e-10"
    if re.search(r"Iterations|Nodes|Cases|Bus\b|MB", heading):
        return f"{value:,.0f}"
    return f"{round(value, 2) + 0.0:,.2f}" if re.search(r"\$|MW|MVAr", heading) else short(value)


def origin(rows: pd.DataFrame | None) -> str:
    """Whether these result rows were solved now or read."""
    words = {"live": "Solved when this page was built", "stored": "Read from the stored full run"}
    counts = {} if rows is None else rows.source.value_counts()
    return " ".join(
        f"{words[source]}: {n} {'case' if n == 1 else 'cases'}." for source, n in counts.items()
    )


def caption(title: str) -> str:
    """The number of 'Table 2.1. What it shows' is set in bold."""
    return re.sub(
        r"^((Table|Figure) \S+( continued)?\.)(?= )", r"<strong>\1</strong>", html.escape(title)
    )


@dataclass(frozen=True, repr=False)
class Table:
    """A table with sensible digits and a CSV to download. A heading 'A|B' puts B under A.

    `rows` are the results behind it, and a `folded` table opens at a click. Where 'A|Ours'
    is further from 'A|Paper' than `within['A']`, it is marked.
    """

    title: str
    frame: pd.DataFrame
    rows: pd.DataFrame | None = None
    folded: bool = False
    within: Mapping[str, Any] = field(default_factory=dict)

    def _text(self) -> pd.DataFrame:
        cells = {name: [_cell(x, name) for x in self.frame[name]] for name in self.frame}
        for heading, allowed in self.within.items():
            ours, theirs = (self.frame[f"{heading}|{x}"].to_numpy(float) for x in ("Ours", "Paper"))
            for k in np.flatnonzero(np.abs(ours - theirs) > np.asarray(allowed)):
                cells[f"{heading}|Ours"][k] = f"{DIFFERS}{cells[f'{heading}|Ours'][k]}"
        text = pd.DataFrame(cells)
        if any("|" in name for name in cells):
            text.columns = pd.MultiIndex.from_tuples([("", *n.split("|"))[-2:] for n in cells])
        return text

    def _words_to_the_left(self, row: re.Match) -> str:
        first, *cells = re.split(r"(?=<t[dh][ >])", row[0])
        if len(cells) != self.frame.shape[1]:  # a heading over several columns
            return row[0]
        worded = [
            self.frame[name].astype(str).str.match(r"\w*[a-zA-Z]{2}|P\b") for name in self.frame
        ]
        lefts = [(each & self.frame[name].notna()).any() for each, name in zip(worded, self.frame)]
        style = ' style="text-align: left"'
        return first + "".join(
            x[:3] + style + x[3:] if left else x for x, left in zip(cells, lefts)
        )

    def __repr__(self) -> str:
        return f"{self.title}\n{self._text().to_string(index=False)}"

    def _repr_html_(self) -> str:
        outer, inner = ("details", "summary") if self.folded else ("div", "p")
        title = f'<{inner} class="caption-text">{caption(self.title)}</{inner}>'
        body = "<p>There are no such rows.</p>"
        if not self.frame.empty:
            plain = self.frame.rename(columns=lambda name: name.replace("|", ": "))
            data = base64.b64encode(to_csv(plain).encode("utf-8-sig")).decode()
            name = re.sub(r"[^a-z0-9]+", "-", self.title.lower())[:50].strip("-")
            height = "30rem" if self.folded and len(self.frame) > 60 else "none"
            table = self._text().to_html(index=False, border=0)
            table = re.sub(r"<td>(?=[^<]{36})", '<td class="wordy">', table)
            table = table.replace(f"<td>{DIFFERS}", f'<td class="differs">{DIFFERS}')
            table = re.sub(r"(?s)<tr[ >].*?</tr>", self._words_to_the_left, table)
            body = (
                f'<div tabindex="0" style="overflow: auto; max-height: {height}">{table}</div>'
                f'<p class="table-origin"><a download="{name}.csv" '
                f'href="data:text/csv;base64,{data}">Download as CSV</a>. {origin(self.rows)}</p>'
            )
        return f'<{outer} class="result-table {PLAIN}">{title}{body}</{outer}>'


def as_image(figure: matplotlib.figure.Figure, dpi: int = 150, **saving: Any) -> str:
    """As a PNG's data URL. A palette makes it a third of the size."""
    drawn, packed = io.BytesIO(), io.BytesIO()
    figure.savefig(drawn, format="png", dpi=dpi, **saving)
    Image.open(drawn).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(packed, "png")
    return f"data:image/png;base64,{base64.b64encode(packed.getvalue()).decode()}"


@dataclass(frozen=True, repr=False)
class Figure:
    """A figure with its caption, and with `alt` for a reader who cannot see it."""

    title: str
    figure: matplotlib.figure.Figure
    alt: str

    def __repr__(self) -> str:
        return self.title

    def _repr_html_(self) -> str:
        wide, (width, height) = as_image(self.figure), self.figure.get_size_inches()
        self.figure.set_size_inches(PHONE_INCHES, 1.15 * height)  # the labels keep their size
        narrow = as_image(self.figure, bbox_inches="tight", pad_inches=0.03)
        self.figure.set_size_inches(width, height)
        return (
            f'<figure class="result-figure {PLAIN}"><picture>'
            f'<source media="(max-width: 520px)" srcset="{narrow}">'
            f'<img alt="{html.escape(self.alt)}" style="max-width: 100%; width: 44rem" '
            f'src="{wide}"></picture>'
            f'<figcaption class="caption-text">{caption(self.title)}</figcaption></figure>'
        )


class Source:
    """The library's own code for modules, classes or functions by dotted name, folded."""

    def __init__(self, *names: str, folded: bool = True) -> None:
        self.names, self.folded = names, folded
        self.code = "\n\n".join(inspect.getsource(pkgutil.resolve_name(name)) for name in names)

    def __repr__(self) -> str:
        return self.code

    def _repr_html_(self) -> str:
        code = highlight(textwrap.dedent(self.code), PythonLexer(), HtmlFormatter())
        title = html.escape(", ".join(self.names))
        return (
            f'<details class="library-source {PLAIN}"{"" if self.folded else " open"}>'
            f"<summary>Library source: <code>{title}</code></summary>{code}</details>"
        )


def rows_of(*results: Any) -> pd.DataFrame:
    """The origin of results that a notebook solved itself."""
    return pd.DataFrame([provenance() | {"source": "live"} for _ in results])
