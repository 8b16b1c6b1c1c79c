"""Give the chapters in Markdown their numbers, tables and verdicts, from `scripts/findings.py`.

`{{ name }}` is a number. The directive `result` is a table or a figure. A sentence in
`[…]{.holds-name}` stands only while the check of that name is true.
"""

import json
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.util.docutils import SphinxDirective
from sphinx.util.logging import getLogger

PREFIX = "holds-"


def load(app: Any, config: Any) -> None:
    app.findings = json.loads(Path(app.srcdir, "notebooks/findings.json").read_bytes())
    config.myst_substitutions = app.findings["numbers"]


class Result(SphinxDirective):
    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        html = self.env.app.findings["results"][self.arguments[0]]
        return [nodes.raw("", html.replace('href="../', 'href="'), format="html")]


def check_sentences(app: Any, page: nodes.document) -> None:
    for sentence in page.findall(nodes.inline):
        for name in (x.removeprefix(PREFIX) for x in sentence["classes"] if x.startswith(PREFIX)):
            if not app.findings["checks"][name.replace("-", "_")]:
                words = " ".join(sentence.astext().split())
                getLogger(__name__).warning(
                    f'The run does not bear out "{words}"', location=sentence
                )
                sentence.insert(0, nodes.strong("", "[Not true of this build:] "))


def setup(app: Any) -> None:
    app.connect("config-inited", load)
    app.connect("doctree-read", check_sentences)
    app.add_directive("result", Result)
