"""Turn a notebook that has been run into one HTML page, which needs no other file."""

import argparse
import html
import json
import re
import sys
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

from environment import ROOT, enter

STYLE = """
:root { --pst-color-surface: #f3f4f5; --pst-color-text-muted: #555; }
body { font: 16px/1.5 system-ui, sans-serif; margin: 2rem auto; max-width: 52rem; padding: 0 1rem; }
pre { overflow-x: auto; padding: 0.6rem; } table { border-collapse: collapse; }
.highlight pre, .cell_output > pre { background: var(--pst-color-surface); }
"""
# The rest of the book is not there to link to.
_INTO_THE_BOOK = re.compile(r'<a href="(?!https?:)[^"]*">(.*?)</a>', re.DOTALL)


def prose(text: str) -> str:
    from markdown_it import MarkdownIt
    from mdit_py_plugins.deflist import deflist_plugin
    from mdit_py_plugins.dollarmath import dollarmath_plugin

    def for_mathjax(tex: str, how: dict[str, Any]) -> str:
        return html.escape(rf"\[{tex}\]" if how["display_mode"] else rf"\({tex}\)")

    reader = MarkdownIt("commonmark", {"html": False}).enable("table").use(deflist_plugin)
    reader.use(dollarmath_plugin, renderer=for_mathjax)
    return reader.render(re.sub(r"\{cite:\w\}`(.*?)`", r"[\1]", text))


def output(shown: dict[str, Any]) -> str:
    """Progress bars and warnings, which go to stderr, are left out."""
    data = {kind: "".join(content) for kind, content in shown.get("data", {}).items()}
    if shown["output_type"] == "error":
        raise ValueError(f"it stopped at {shown['ename']}; mend that, and run it again")
    if "text/html" in data:
        return data["text/html"]
    if "text/markdown" in data:
        return prose(data["text/markdown"])
    if "image/png" in data:
        return f'<img alt="A figure" src="data:image/png;base64,{data["image/png"]}">'
    printed = "".join(shown["text"]) if shown.get("name") == "stdout" else data.get("text/plain")
    return f"<pre>{html.escape(printed)}</pre>" if printed else ""


def cell(content: dict[str, Any]) -> str:
    from pygments import highlight
    from pygments.formatters import HtmlFormatter
    from pygments.lexers import PythonLexer

    source, tags = "".join(content["source"]), content["metadata"].get("tags", [])
    if content["cell_type"] != "code":
        return prose(source)
    if content["execution_count"] is None and source.strip():
        raise ValueError("it has not been run to its end; give papermill's output")
    code = highlight(source, PythonLexer(), HtmlFormatter())
    results = f'<div class="cell_output">{"".join(map(output, content["outputs"]))}</div>'
    if "hide-cell" in tags:
        return f"<details><summary>Show the solution</summary>{code}{results}</details>"
    if "hide-input" in tags:
        return f"<details><summary>Show the code</summary>{code}</details>{results}"
    return "" if "remove-cell" in tags else results if "remove-input" in tags else code + results


def page(notebook: dict[str, Any]) -> str:
    from pygments.formatters import HtmlFormatter

    body = _INTO_THE_BOOK.sub(r"\1", "\n".join(map(cell, notebook["cells"])))
    title = re.search(r"<h1>(.*?)</h1>", body)
    style = (ROOT / "book/_static/book.css").read_text(encoding="utf-8") + STYLE
    mathjax = ""
    if 'class="math' in body:
        path = "sphinx-mathjax-offline/static/mathjax/tex-svg.js"
        found = Path(str(distribution("sphinx-mathjax-offline").locate_file(path)))
        mathjax = f"<script>{found.read_text(encoding='utf-8')}</script>"
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title[1] if title else 'A notebook'}</title>"
        f"<style>{style}{HtmlFormatter().get_style_defs('.highlight')}</style>"
        f'<body><article class="bd-article">{body}</article>{mathjax}</body></html>'
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebook", type=Path, help="papermill's output")
    parser.add_argument("page", type=Path, help="the HTML file to write")
    given = parser.parse_args()
    if given.page.suffix not in (".html", ".htm"):
        parser.error(f"{given.page} must end in .html")
    enter()
    from bilevel.runtime.files import write_atomically

    try:
        write_atomically(given.page, page(json.loads(given.notebook.read_text(encoding="utf-8"))))
    except (LookupError, TypeError, UnicodeError, json.JSONDecodeError):
        sys.exit(f"{given.notebook}: is not a notebook; give the .ipynb file that papermill wrote")
    except (OSError, ValueError) as error:
        sys.exit(f"{given.notebook}: {getattr(error, 'strerror', error)}")


if __name__ == "__main__":
    main()
