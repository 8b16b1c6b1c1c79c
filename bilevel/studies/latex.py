"""A table's text as LaTeX that needs only the booktabs package."""

import re
import unicodedata
from itertools import groupby

import pandas as pd

ROWS = 45  # that fit on a page; a longer table goes on in another float
_SPECIAL = {each: f"\\{each}" for each in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "*": "{*}", "–": "--", "−": "$-$",
    "≠": r"$\neq$", "†": r"\dag{}", "ε": r"$\varepsilon$", "²": "$^2$", "\n": " ",
}  # fmt: skip


def escaped(text: str) -> str:
    def letter(each: str) -> str:
        name = unicodedata.name(each, "")
        if each not in _SPECIAL and re.fullmatch(r"GREEK SMALL LETTER (?!OMICRON)\w+", name):
            return f"$\\{name.split()[-1].lower().replace('lamda', 'lambda')}$"
        return _SPECIAL.get(each, each)

    return "".join(map(letter, re.sub(r"(?<!\w)-(?=\d)", "−", text)))


def latex(title: str, text: pd.DataFrame, left: list[bool]) -> str:
    """A heading 'A|B' puts B under A. `left` says which columns hold words."""
    tops, names = zip(*(("", *name.split("|"))[-2:] for name in text))
    spans, rules, at = [], "", 1
    for top, group in groupby(tops):
        width = len(list(group))
        spans.append(rf"\multicolumn{{{width}}}{{c}}{{{escaped(top)}}}")
        rules += rf"\cmidrule(lr){{{at}-{at + width - 1}}}" if top else ""
        at += width
    head = [" & ".join(spans) + r" \\", rules] if any(tops) else []
    head.append(" & ".join(map(escaped, names)) + r" \\")
    rows = [" & ".join(map(escaped, row)) + r" \\" for row in text.itertuples(index=False)]
    lines = [r"% Needs \usepackage{booktabs}"]
    for first in range(0, len(rows), ROWS):
        lines += [
            r"\begin{table*}[htbp]",
            r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
            rf"\caption{{{escaped(title)}{' (continued)' if first else ''}}}",
            rf"\begin{{tabular}}{{{''.join('l' if each else 'r' for each in left)}}}",
            *(r"\toprule", *head, r"\midrule", *rows[first : first + ROWS], r"\bottomrule"),
            r"\end{tabular}",
            r"\end{table*}",
        ]
    return "\n".join(lines) + "\n"
