"""What a notebook shows: captioned figures and tables, and folded source."""

import base64
import html
import inspect
import io
import pkgutil
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import matplotlib.figure
import numpy as np
import pandas as pd
from IPython.display import display
from PIL import Image
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer

from bilevel.errors import InputError
from bilevel.results.plots import BLACK, BLUE, GREEN, GREY, ORANGE, RED, SKY, panels
from bilevel.runtime.digest import digest
from bilevel.runtime.files import check_writable, to_csv, write_atomically
from bilevel.studies import cells, reference
from bilevel.studies.latex import latex

__all__ = [
    "BLACK", "BLUE", "GREEN", "GREY", "ORANGE", "RED", "SKY",
    "Figure", "Page", "Source", "Table", "link", "panels", "short",
]  # fmt: skip
PHONE_INCHES = 4.5
DIFFERS, NO_TEST, MOVED, READ = "≠ ", "○ ", "† ", "‡ "
_LEGEND = {
    DIFFERS: "Outside the tolerance of the paper's figure.",
    NO_TEST: "Cannot be compared.",
    MOVED: "Not as in our stored run.",
    READ: "From our stored run.",
}
_LEFT = ' style="text-align: left"'
PLAIN = "tex2jax_ignore mathjax_ignore"  # a dollar sign is money here


def short(value: float) -> str:
    """A number with two or three significant digits."""
    if value == 0 or 100 <= abs(value) < 1e5:
        return f"{value:,.0f}"
    if 0.01 <= abs(value) < 100:
        return f"{value:#.{2 if abs(value) < 1 else 3}g}".rstrip(".")
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{value:.1e}")


def figure_of(value: float) -> str:
    """A number for a column that mixes dollars, counts and percentages."""
    if pd.isna(value):
        return "no schedule"
    if abs(value) >= 100 or value == round(value):
        return f"{value:,.2f}".removesuffix(".00")
    return short(value) if abs(value) < 1 else f"{value:.3g}"


def _cell(value: Any, heading: str, decimals: int | None = None) -> str:
    if pd.isna(value):
        return "–"
    if not isinstance(value, float):
        return str(value)
    if decimals is not None:
        return f"{value:z,.{decimals}f}"
    if heading in ("Ours", "Paper"):
        return figure_of(value)
    if heading == "ε":
        return f"{value:g}"
    if "Diff" in heading and 0 < abs(value) < 1e-10:  # rounding noise
        return "< 1e-10"
    if re.search(r"Iterations|Nodes|Cases|Bus\b|MB", heading):
        return f"{value:,.0f}"
    return f"{round(value, 2) + 0.0:,.2f}" if re.search(r"\$|MW|MVAr", heading) else short(value)


def link(name: str, content: str | bytes, words: str) -> str:
    """A link that downloads a file. A CSV file gets the byte-order mark that spreadsheets need."""
    content = "\ufeff" + content if name.endswith(".csv") else content  # type: ignore[operator]
    data = base64.b64encode(content.encode() if isinstance(content, str) else content).decode()
    return f'<a download="{name}" href="data:application/octet-stream;base64,{data}">{words}</a>'


def _footnote(name: str, files: Mapping[str, Any], note: str) -> str:
    """The line under a table or a figure: its downloads, and a note."""
    words = {"csv": "CSV", "tex": "LaTeX", "pdf": "PDF"}
    links = [link(f"{name}.{x}", own, words[x]) for x, own in files.items()]
    return f"Download {' or '.join(links)}. {html.escape(note)}" if links else note


def _origin(rows: pd.DataFrame | None) -> str:
    """A sentence for results that were not all solved by this code."""
    read = [] if rows is None else list(rows.source == "stored")
    share = "Its cases" if all(read) else "Some of its cases"
    return f"{share} are from our stored run." if any(read) else ""


def label(title: str) -> str:
    """A title's anchor and file name: 'table-viii' for 'Table VIII. Profit'."""
    return re.sub(r"[^a-z0-9]+", "-", title.split(". ")[0].lower())[:50].strip("-")


def caption(title: str) -> str:
    """A title as HTML, with its number in bold."""
    return re.sub(
        r"^((Table|Figure) \S+( continued)?\.)(?= )", r"<strong>\1</strong>", html.escape(title)
    )


@dataclass(frozen=True, repr=False)
class Table:
    """A table with sensible digits, and files to download. A heading 'A|B' puts B under A.

    `rows` are the results behind it, and a `folded` table opens at a click. Where 'A|Ours' is
    further from 'A|Paper' than `within['A']`, it is marked. A cell in `links` leads to its address,
    and `anchors` let links lead to each line. `decimals` fixes the digits of some columns.
    """

    title: str
    frame: pd.DataFrame
    rows: pd.DataFrame | None = None
    folded: bool = False
    within: Mapping[str, Any] = field(default_factory=dict)
    links: Mapping[str, str] = field(default_factory=dict)
    decimals: Mapping[str, int] = field(default_factory=dict)
    anchors: Sequence[str] = ()

    @property
    def _aligned(self) -> bool:
        """Whether each of its lines is one of its `rows`."""
        return self.rows is not None and self.frame.index.equals(self.rows.index)

    @property
    def cells(self) -> pd.DataFrame:
        """A row for each figure that stands beside a published one, with its verdict."""
        found, names = [], self.frame.filter(["Network", "Bids", "What"]).values
        if self.within and self.rows is not None and self._aligned:
            names = self.rows.inputs
        for heading, allowed in self.within.items():
            ours, theirs = (self.frame[f"{heading}|{x}"].to_numpy(float) for x in ("Ours", "Paper"))
            allowed = np.asarray(allowed, dtype=float)
            judged = zip(ours, theirs, allowed, cells.verdicts(ours, theirs, allowed))
            for line, (name, own) in enumerate(zip(names, judged)):
                if not np.isnan(own[1:3]).all():
                    found.append((line, heading, *own, f"cell-{digest(name, heading, own[1])}"))
        columns = ["line", "heading", "ours", "paper", "allowed", "verdict", "anchor"]
        return pd.DataFrame(found, columns=columns)

    def _shown(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A frame without the paper's columns, where it has no figure for these rows."""
        empty = [x for x in frame if x.endswith("|Paper") and self.frame[x].isna().all()]
        tops = [name.split("|")[0] for name in frame if name not in empty]
        alone = {f"{top}|Ours": top for top in tops if tops.count(top) == 1}
        return frame.drop(columns=empty).rename(columns=alone)

    def _marks(self) -> dict[str, Any]:
        """The lines whose results have moved, or sum up a network where one has; and those read."""
        if self.rows is None or "check" not in self.rows:
            return {}
        moved = self.rows.check == reference.MOVED
        if self._aligned:
            return {MOVED: moved, READ: self.rows.source == "stored"}
        return (
            {MOVED: self.frame.Network.isin(self.rows.case[moved])}
            if "Network" in self.frame
            else {}
        )

    def _text(self) -> pd.DataFrame:
        """Its cells as they are shown, with their marks."""
        shown = {
            name: [_cell(x, name, self.decimals.get(name)) for x in own]
            for name, own in self.frame.items()
        }
        marks = {cells.DIFFERS: DIFFERS, cells.NO_TEST: NO_TEST, cells.MET: ""}
        for cell in self.cells.itertuples():
            ours, theirs = (shown[f"{cell.heading}|{x}"] for x in ("Ours", "Paper"))
            for column, status in ((ours, "status"), (theirs, "paper_status")):
                if column[cell.line] == "–" and self._aligned and status in self.rows:  # type: ignore[operator]
                    column[cell.line] = self.rows[status].iloc[cell.line].replace("_", " ")  # type: ignore[index]
            ours[cell.line] = marks[cell.verdict] + ours[cell.line]
        text = self._shown(pd.DataFrame(shown))
        for mark, lines in self._marks().items():
            for k in np.flatnonzero(lines):
                text.iloc[k, 0] = f"{mark}{text.iloc[k, 0]}"
        return text

    def _legend(self) -> str:
        """What its marks mean, and whether any of its results were read."""
        used = "".join(self._text().to_numpy().ravel())
        words = [mark + meaning for mark, meaning in _LEGEND.items() if mark in used]
        return " ".join(words + [_origin(self.rows)] * (READ not in used)).strip()

    def _headed(self) -> pd.DataFrame:
        """Its text, with two rows of headings if any has two parts."""
        text = self._text()
        if any("|" in name for name in text):
            text.columns = pd.MultiIndex.from_tuples([("", *n.split("|"))[-2:] for n in text])
        return text

    def _worded(self) -> list[bool]:
        columns = self._shown(self.frame).items()
        words = (x.dropna().astype(str).str.match(r"\w*[a-zA-Z]{2}|P\b") for _, x in columns)
        return [bool(each.any()) for each in words]

    def files(self) -> dict[str, str]:
        plain = self._shown(self.frame).rename(columns=lambda name: name.replace("|", ": "))
        if "Solved" in plain and plain.Solved.astype(str).str.fullmatch(r"\d+ of \d+").all():
            solved, tried = plain.Solved.str.split(" of ", expand=True).astype(int).T.values
            plain = plain.assign(Solved=solved, Tried=tried)
        subject = f"{self.title.split('. ', 1)[-1]}. {self._legend()}"
        return {
            "csv": to_csv(plain),
            "tex": latex(subject, label(self.title), self._headed(), self._worded()),
        }

    def _table(self) -> str:
        """The HTML table. In the book, a marked figure leads to its cause in the scorecard."""
        text, left = self._text(), self._worded()
        judged = self.cells.itertuples() if reference.BUILDING else ()
        causes = {(x.line, f"{x.heading}|Ours"): f"../scorecard.html#{x.anchor}" for x in judged}
        body = []
        for line, row in enumerate(text.to_numpy().tolist()):
            body.append(f'<tr id="{self.anchors[line]}">' if len(self.anchors) else "<tr>")
            for name, words, cell in zip(text, left, row):
                address = (
                    causes.get((line, name)) if cell.startswith(DIFFERS) else self.links.get(cell)
                )
                shown = (
                    f'<a href="{address}">{html.escape(cell)}</a>' if address else html.escape(cell)
                )
                kinds = "differs " * (DIFFERS in cell or MOVED in cell) + "wordy" * (len(cell) > 35)
                body.append(f'<td class="{kinds}"{_LEFT * words}>{shown}</td>')
            body.append("</tr>")
        head = self._headed()[:0].to_html(index=False, border=0).partition("<tbody>")[0]
        top, _, last = head.rpartition("<tr")
        names = iter(left)
        last = re.sub("<th>", lambda _: f"<th{_LEFT * next(names)}>", last)
        return f"{top}<tr{last}<tbody>{''.join(body)}</tbody></table>"

    def __repr__(self) -> str:
        return f"{self.title}\n{self._text().to_string(index=False)}"

    def _repr_html_(self) -> str:
        outer, inner = ("details", "summary") if self.folded else ("div", "p")
        name = label(self.title)
        title = f'<{inner} class="caption-text">{caption(self.title)}</{inner}>'
        body = "<p>This run has none.</p>"
        if not self.frame.empty:
            long = len(self.frame) > 60 or ("Remarks" in self.frame and len(self.frame) > 10)
            height = "30rem" if long else "none"
            body = (
                f'<div tabindex="0" class="scrolls" style="overflow: auto; max-height: {height}">'
                f'{self._table()}</div><p class="table-origin">'
                f"{_footnote(name, self.files(), self._legend())}</p>"
            )
        return f'<{outer} id="{name}" class="result-table {PLAIN}">{title}{body}</{outer}>'


def as_image(figure: matplotlib.figure.Figure, dpi: int = 150, **saving: Any) -> str:
    """A figure as a PNG's data URL. A palette makes it a third of the size."""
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
    rows: pd.DataFrame | None = None  # the results behind it
    data: pd.DataFrame | None = None  # with this, it offers its picture and its data to download

    def files(self) -> dict[str, Any]:
        drawn = io.BytesIO()
        with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
            self.figure.savefig(drawn, format="pdf")
        return {"pdf": drawn.getvalue()} | ({} if self.data is None else {"csv": to_csv(self.data)})

    def __repr__(self) -> str:
        return self.title

    def _repr_html_(self) -> str:
        wide, (width, height) = as_image(self.figure), self.figure.get_size_inches()
        self.figure.set_size_inches(PHONE_INCHES, 1.15 * height)  # the labels keep their size
        narrow = as_image(self.figure, bbox_inches="tight", pad_inches=0.03)
        self.figure.set_size_inches(width, height)
        files = {} if self.data is None else self.files()
        note = _footnote(label(self.title), files, _origin(self.rows))
        return (
            f'<figure id="{label(self.title)}" class="result-figure {PLAIN}"><picture>'
            f'<source media="(max-width: 520px)" srcset="{narrow}">'
            f'<img alt="{html.escape(self.alt)}" style="max-width: 100%; width: 44rem" '
            f'src="{wide}"></picture>'
            f'<figcaption class="caption-text">{caption(self.title)} '
            f'<span class="table-origin">{note}</span></figcaption></figure>'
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


class Page:
    """A study's page. With a folder, it writes each table and figure there too."""

    def __init__(self, out: str | Path | None = None) -> None:
        if not isinstance(out, str | Path | None):
            raise InputError(f"out must be a folder's name, not {out!r}; put it in quotes")
        self.out, self.written = None if out is None else Path(out), set[Path]()
        if self.out:
            check_writable(self.out)

    def show(self, *items: Table | Figure) -> None:
        for item in items:
            for suffix, content in item.files().items() if self.out else ():
                path = Path(self.out or "", f"{label(item.title)}.{suffix}")
                write_atomically(path, content)
                self.written.add(path)
            display(item)

    def close(self) -> None:
        """Name the folder's tables and figures that this run did not write."""
        there = self.out.glob("*") if self.out else ()
        others = [x for x in there if re.match("table-|figure-", x.name) and x not in self.written]
        if others:
            print(f"{self.out} also holds files of other runs:", *sorted(x.name for x in others))
