"""Open every page of the built book in a browser, with the network cut off."""

import os
import re
import shutil
from pathlib import Path

import pytest
import yaml
from playwright.sync_api import sync_playwright

BOOK = Path(__file__).parents[1] / "book"
HTML = BOOK / "_build/html"
TOC = yaml.safe_load((BOOK / "_toc.yml").read_text())
CHAPTERS = [each for part in TOC["parts"] for each in part["chapters"]]
EXPERIMENTS = [each["file"] for chapter in CHAPTERS for each in chapter.get("sections", ())]
PAGES = [TOC["root"], *(each["file"] for each in CHAPTERS), *EXPERIMENTS]
NAMES = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
CHROMIUM = next(filter(None, map(shutil.which, NAMES)), None)

pytestmark = [
    pytest.mark.slow,
    pytest.mark.every_case,
    pytest.mark.skipif(
        not (HTML.exists() and CHROMIUM) and not os.environ.get("CI"),
        reason="needs Chromium, and the book built by scripts/book.py",
    ),
]

PROSE = """() => {
    const article = document.querySelector('article').cloneNode(true);
    const code = '.highlight-python, .highlight-default, .cell_input, .library-source';
    article.querySelectorAll(code + ', mjx-container')
        .forEach(each => each.remove());
    return article.textContent;
}"""

WIDE_EQUATIONS = """() => [...document.querySelectorAll('div.math')]
    .filter(each => [each, ...each.querySelectorAll('mjx-container')]
        .some(box => box.scrollWidth > each.clientWidth + 1))
    .map(each => each.textContent.slice(0, 40))"""
CAPTIONS = """() => [...document.querySelectorAll(
    'article img, article table, article .result-table:not(:has(table))'
)].map(each => {
    const caption = each.closest('figure, .result-table')?.querySelector('.caption-text');
    return [(caption ?? each.caption)?.textContent.trim(), each.tagName == 'IMG' ? each.alt : null];
})"""
RUNNING_TEXT = """() => [...document.querySelectorAll('article p:not(.caption-text)')]
    .map(each => each.textContent).join(' ').replace(/\\s+/g, ' ')"""


def check_figures_and_tables(page):
    text, own = page.evaluate(RUNNING_TEXT), {"Figure": [], "Table": []}
    for caption, alt in page.evaluate(CAPTIONS):
        label = re.match(r"(Figure|Table) ([IVX]+|\d+(?:\.\d+)?)\.?\s+\w", caption or "")
        assert label, f"no numbered caption: {caption!r}"
        kind, number = label.groups()
        assert re.search(rf"{kind}s? (\S+ and )?{re.escape(number)}(?!\.?\w)", text), caption
        assert alt is None or len(alt.split()) > 6, caption
        if "." in number and " continued." not in caption:
            own[kind].append(number)
    chapter = re.match(r"\d*", page.locator("article h1").first.inner_text())[0] or "0"
    is_experiment = any(page.url.endswith(f"{x}.html") for x in EXPERIMENTS)
    for numbers in () if is_experiment else own.values():  # those are numbered as in their chapters
        assert numbers == [f"{chapter}.{k + 1}" for k in range(len(numbers))]


@pytest.fixture(scope="module")
def browser():
    assert CHROMIUM
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=quiet)


@pytest.fixture
def page(browser):
    with browser.new_context(offline=True) as context:
        yield context.new_page()


@pytest.fixture(scope="module")
def tab(browser):
    """One page for all chapters, as that loads them twice as fast, and a list of what fails."""
    with browser.new_context(offline=True) as context:
        page, failed = context.new_page(), []
        page.on("requestfailed", lambda request: failed.append(request.url))
        page.on("pageerror", lambda error: failed.append(error.message))
        page.on("console", lambda line: line.type == "error" and failed.append(line.text))
        yield page, failed


@pytest.mark.parametrize("name", PAGES)
def test_the_page_works_offline(tab, name):
    page, failed = tab
    failed.clear()
    page.set_viewport_size({"width": 390, "height": 800})
    page.goto((HTML / f"{name}.html").as_uri())
    if page.locator(".math").count():
        page.wait_for_function(
            "[...document.querySelectorAll('.math')].every(m => m.querySelector('mjx-container'))"
        )
    assert not failed
    assert page.locator("mjx-merror").count() == 0
    assert page.evaluate("[...document.querySelectorAll('article img')].every(i => i.naturalWidth)")
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert page.evaluate(WIDE_EQUATIONS) == []
    check_figures_and_tables(page)
    sections = page.locator("article section > h2").count()
    assert page.locator(".bd-sidebar-secondary .toc-h2").count() >= sections  # and functions

    maths = r"\$\$|\\[a-z]{3,}|\\\("
    logs = "Traceback|Warning:|This is Ipopt|EXIT:|it/s"
    leftovers = rf"{maths}|{logs}|\bnan\b|<Figure|<IPython"
    assert not re.findall(leftovers, page.evaluate(PROSE))

    page.set_viewport_size({"width": 320, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


@pytest.mark.parametrize(
    ("word", "entry", "chapter"),
    [
        ("LMP", "LMP", "network"),
        ("Stackelberg", "Stackelberg-game", "price_maker"),
        ("epsilon", "Epsilon", "smoothing"),
        ("bid curve", "Bid-curve", "wind"),
    ],
)
def test_a_search_finds_the_glossarys_entry_first_and_then_the_chapter(page, word, entry, chapter):
    page.goto(f"{(HTML / 'search.html').as_uri()}?q={word}")
    page.get_by_text("Search finished").wait_for()
    found = page.eval_on_selector_all("ul.search li > a", "links => links.map(a => a.href)")
    assert found[0].endswith(f"notation.html#term-{entry}")
    assert any(f"{chapter}.html" in each for each in found)
    assert len([each for each in found if f"#term-{entry}" in each]) == 1


def test_a_search_skips_code(page):
    page.goto(f"{(HTML / 'search.html').as_uri()}?q=Kanzow")
    page.get_by_text("Search finished").wait_for()
    found = page.eval_on_selector_all("ul.search li > a", "links => links.map(a => a.href)")
    assert "smoothing.html" in found[0]


def test_a_marked_figure_leads_to_its_cause_under_the_headings(page):
    page.goto((HTML / "accuracy.html").as_uri())
    page.locator("#table-iv td.differs a").last.click()
    page.wait_for_function("document.querySelector('tr:target')")
    page.wait_for_timeout(1000)  # it scrolls smoothly
    row, head = (page.locator(x).bounding_box() for x in ("tr:target", "#table-12-3 thead"))
    assert 0 < head["y"] < row["y"] < 720


def test_on_a_phone_the_contents_close_when_a_section_is_chosen(page):
    page.set_viewport_size({"width": 390, "height": 800})
    page.goto((HTML / "comparison.html").as_uri())
    page.locator("button.secondary-toggle:visible").first.click()
    page.locator("dialog[open] a[href='#speed']").click()
    assert page.locator("dialog[open]").count() == 0


def test_the_front_page_has_the_claims_and_the_quick_start_on_one_screen(page):
    page.set_viewport_size({"width": 1280, "height": 1080})
    page.goto((HTML / "index.html").as_uri())
    for last in ("#table-0-1", ".highlight-sh"):
        box = page.locator(last).bounding_box()
        assert box["y"] + box["height"] <= 1080


@pytest.mark.parametrize("name", ["price_maker", "network", "smoothing"])
def test_a_slider_moves_by_keyboard_and_by_touch_and_needs_no_script_to_show(browser, name):
    phone = {"offline": True, "viewport": {"width": 390, "height": 800}, "has_touch": True}
    address = (HTML / f"notebooks/{name}.html").as_uri()
    page = browser.new_context(**phone).new_page()
    page.goto(address)
    figure = page.locator("figure.slider")
    assert len(figure.evaluate("each => each.outerHTML")) < 1e6

    def frame():
        figure.locator("img").evaluate("image => image.decode()")
        return figure.locator("output").inner_text(), figure.locator("img").get_attribute("src")

    slider, frames = figure.get_by_role("slider"), [frame()]
    slider.press("ArrowLeft")
    frames.append(frame())
    slider.tap(position={"x": 10, "y": 20})
    frames.append(frame())
    assert all(len(set(each)) == 3 for each in zip(*frames))
    assert slider.get_attribute("aria-valuetext") == frames[-1][0]

    plain = browser.new_context(**phone, java_script_enabled=False).new_page()
    plain.goto(address)
    assert plain.locator("figure.slider img").is_visible()
    assert not plain.locator("figure.slider input").is_visible()
    for each in (page, plain):
        each.context.close()
