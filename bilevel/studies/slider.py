"""A figure that the reader moves. Its frames are in the page, so it needs no server."""

import html
import json
from collections.abc import Iterable

from matplotlib.figure import Figure

from bilevel.studies.display import PHONE_INCHES, PLAIN, as_image, caption

_MOVE = (
    "const box = this.closest('figure'), [words, src] = JSON.parse(box.dataset.frames)[this.value];"
    "box.querySelector('img').src = src; box.querySelector('output').textContent = words;"
    "this.setAttribute('aria-valuetext', words)"
)


class Slider:
    """Each frame is a sentence and a figure. Without scripts, the one at `start` shows alone."""

    def __init__(
        self, title: str, moves: str, frames: Iterable[tuple[str, Figure]], alt: str, start: int = 0
    ) -> None:
        self.title, self.moves, self.alt, self.start = title, moves, alt, start
        self.frames = []
        for words, figure in frames:
            figure.set_figwidth(PHONE_INCHES)
            self.frames.append((words, as_image(figure)))

    def __repr__(self) -> str:
        return self.title

    def _repr_html_(self) -> str:
        words, source = map(html.escape, self.frames[self.start])
        return (
            f'<figure class="result-figure slider {PLAIN}" '
            f'data-frames="{html.escape(json.dumps(self.frames))}">'
            f'<img alt="{html.escape(self.alt)}" style="max-width: 100%; width: 30rem" '
            f'src="{source}">'
            "<noscript><style>.slider label { display: none !important }</style></noscript>"
            f'<label style="display: block">{html.escape(self.moves)} <input type="range" min="0" '
            f'max="{len(self.frames) - 1}" value="{self.start}" aria-valuetext="{words}" '
            f'autocomplete="off" oninput="{_MOVE}" '
            'style="width: 60%; height: 2.5rem; vertical-align: middle"></label>'
            f'<output style="display: block; min-height: 3.2em">{words}</output>'
            f'<figcaption class="caption-text">{caption(self.title)}</figcaption></figure>'
        )
