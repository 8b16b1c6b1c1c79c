"""A table's text as LaTeX that fits a page, with the packages booktabs and graphicx."""

import re

import pandas as pd
from pylatexenc.latexencode import unicode_to_latex

ROWS, WORDY_ROWS = 45, 12  # that fit on a page; a longer table goes on in another float
_AT_MOST_THE_PAGE = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"


def escaped(text: str) -> str:
    """Text as LaTeX, in braces, so that it cannot pass for an argument of the row before."""
    signed = re.sub(r"(?<!\w)-(?=\d)", "−", " ".join(text.split()))
    return "{" + unicode_to_latex(signed, unknown_char_policy="replace") + "}"


def latex(title: str, label: str, text: pd.DataFrame, left: list[bool]) -> str:
    """The floats of a table. `left` says which of its columns hold words."""
    wordy = [any(len(cell) > 45 for cell in own) for _, own in text.items()]
    kinds = ["p{6.5cm}" if long else "l" if words else "r" for long, words in zip(wordy, left)]
    lines, rows = [r"% Needs \usepackage{booktabs,graphicx}"], WORDY_ROWS if any(wordy) else ROWS
    for first in range(0, len(text), rows):
        style = text[first : first + rows].style.hide().format(escaped).format_index(escaped, 1)
        lines += [
            r"\begin{table*}[htbp]\centering\footnotesize\setlength{\tabcolsep}{3pt}",
            r"\caption" + escaped(title + (" (continued)" if first else "")),
            rf"\label{{{label}}}" if not first else "%",
            _AT_MOST_THE_PAGE,
            style.to_latex(column_format="".join(kinds), hrules=True, multicol_align="c") + "}",
            r"\end{table*}",
        ]
    return "\n".join(lines) + "\n"
