"""Open every page of the built book in a browser, with the network cut off."""

import os
import re
import shutil
from pathlib import Path
from urllib.parse import unquote, urlparse
from urllib.request import url2pathname

import pytest
import yaml
from playwright.sync_api import sync_playwright

BOOK = Path(__file__).parents[1] / "book"
HTML = BOOK / "_build/html"
TOC = yaml.safe_load((BOOK / "_toc.yml").read_text())
PAGES = [TOC["root"], *(each["file"] for part in TOC["parts"] for each in part["chapters"])]
NAMES = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
CHROMIUM = next(filter(None, map(shutil.which, NAMES)), None)

pytestmark = pytest.mark.skipif(
    not (HTML.exists() and CHROMIUM) and not os.environ.get("CI"),
    reason="needs Chromium, and the book built by scripts/book.py",
)

PROSE = """() => {
    const article = document.querySelector('article').cloneNode(true);
    article.querySelectorAll('.highlight-python, .highlight-default, .cell_input, mjx-container')
        .forEach(each => each.remove());
    return article.textContent;
}"""


@pytest.fixture(scope="module")
def browser():
    assert CHROMIUM
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=quiet)


@pytest.mark.parametrize("name", PAGES)
def test_the_page_works_offline(browser, name):
    page = browser.new_context(offline=True, viewport={"width": 390, "height": 800}).new_page()
    failed = []
    page.on("requestfailed", lambda request: failed.append(request.url))
    page.goto((HTML / f"{name}.html").as_uri())
    if page.locator(".math").count():
        page.wait_for_function(
            "[...document.querySelectorAll('.math')].every(m => m.querySelector('mjx-container'))"
        )
    assert not failed
    assert page.locator("mjx-merror").count() == 0
    assert page.evaluate("[...document.querySelectorAll('article img')].every(i => i.naturalWidth)")
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    for equation in page.locator("div.math mjx-container").all():
        assert equation.bounding_box()["x"] >= 0

    maths = r"\$\$|\\[a-z]{3,}|\\\("
    logs = "Traceback|Warning:|This is Ipopt|EXIT:|it/s"
    leftovers = rf"{maths}|{logs}|\bnan\b|<Figure|<IPython|not explained"
    assert not re.findall(leftovers, page.evaluate(PROSE))

    for link in page.eval_on_selector_all("a[href]", "links => links.map(a => a.href)"):
        if (url := urlparse(link)).scheme == "file":
            target = Path(url2pathname(url.path))
            assert target.exists(), link
            if url.fragment:
                assert f'id="{unquote(url.fragment)}"' in target.read_text(encoding="utf-8"), link
