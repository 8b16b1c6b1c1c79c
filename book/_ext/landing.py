"""Make a link land on the equation, citation, table or figure that its words name.

The chapters use plain Markdown links, which work in Jupyter too, and those can name only a page.
"""

import re
from typing import Any

from docutils import nodes
from sphinx.util.logging import getLogger

from bilevel.studies.display import label

NUMBER = re.compile(r"\((\d\.\d+)\)")


def anchor_equations(app: Any, page: nodes.document) -> None:
    """Give each equation with a number of the paper's an anchor, and note its page."""
    for equation in page.findall(nodes.math_block):
        for number in re.findall(r"\\tag\{(.+?)\}", equation.astext()):
            equation["ids"].append(f"equation-{number}")
            vars(app.env).setdefault("equations", {})[number] = app.env.docname


def link_equations(app: Any, page: nodes.document, name: str) -> None:
    """Turn each mention of such a number, as in (4.1), into a link."""
    for text in list(page.findall(nodes.Text)):
        if not isinstance(text.parent, nodes.paragraph | nodes.strong | nodes.emphasis):
            continue
        parts = []
        for k, part in enumerate(NUMBER.split(text)):
            words = f"({part})" if k % 2 else part
            if k % 2 and part in app.env.equations:
                home = app.builder.get_relative_uri(name, app.env.equations[part])
                parts.append(nodes.reference("", words, refuri=f"{home}#equation-{part}"))
            else:
                parts.append(nodes.Text(words))
        text.parent.replace(text, parts)


def citation_anchor(app: Any, words: str) -> str:
    """The anchor of the first work in the bibliography's file with that first author and year."""
    cite = app.env.get_domain("cite")
    anchors = {each.key: each.citation_id for each in cite.citations}
    for key, entry in cite.bibdata.data.entries.items():
        author = entry.persons["author"][0].last_names[0].strip("{}")
        if words.startswith(author) and entry.fields["year"] in words:
            return anchors[key]
    getLogger(__name__).warning(f"references.bib has no work by {words}")
    return ""


def aim_links(app: Any, page: nodes.document, _: str) -> None:
    """Add the anchor to each link to a page whose words are a table, a figure, a name or a work."""
    for link in page.findall(nodes.reference):
        address, words = link.get("refuri", ""), " ".join(link.astext().split())
        if "//" in address or not address.endswith(".html"):
            continue
        if re.fullmatch(r"(Table|Figure) [\dIVX.]+", words):
            link["refuri"] += f"#{label(words)}"
        elif address.endswith("api.html") and f"bilevel.{words}" in app.env.domains["py"].objects:
            link["refuri"] += f"#bilevel.{words}"
        elif address.endswith("references.html") and re.search(r"\d{4}", words):
            link["refuri"] += f"#{citation_anchor(app, words)}"


def rank_glossary_first(app: Any) -> None:
    """Let a search find the glossary's entries, ahead of the pages that only use the word."""
    app.env.get_domain("std").object_types["term"].attrs["searchprio"] = 0


def search_prose_only(app: Any) -> None:
    """Keep notebooks' cells out of the search, and index entries, which list each term twice."""
    index_page = app.builder.index_page

    def index_prose(name: str, page: nodes.document, title: str) -> None:
        prose = page.deepcopy()
        for node in list(prose.findall(nodes.Element)):
            if "cell" in node["classes"] or node.tagname == "index":
                node.parent.remove(node)
        index_page(name, prose, title)

    app.builder.index_page = index_prose


def setup(app: Any) -> None:
    app.connect("builder-inited", rank_glossary_first)
    app.connect("builder-inited", search_prose_only)
    app.connect("doctree-read", anchor_equations)
    app.connect("doctree-resolved", link_equations)
    app.connect("doctree-resolved", aim_links)
