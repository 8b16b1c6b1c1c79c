"""What a reader cannot see in a good build: where links land, and what the downloads hold."""

import base64
import io
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
from functools import cache
from pathlib import Path
from urllib.parse import unquote, urlparse

import casadi
import pandas as pd
import papermill
import pytest
from bs4 import BeautifulSoup

import bilevel

ROOT = Path(__file__).parents[1]
HTML = ROOT / "book/_build/html"
CHAPTERS = HTML / "notebooks"
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not HTML.exists() and not os.environ.get("CI"),
        reason="needs the book built by scripts/book.py",
    ),
]


@cache
def parsed(path):
    return BeautifulSoup(path.read_text(encoding="utf-8"), "html.parser")


@cache
def anchors(path):
    if path.suffix != ".html":
        return {}
    return {each["id"]: each for each in reversed(parsed(path).select("[id]"))}


def pages():
    return [*HTML.glob("*.html"), *CHAPTERS.glob("*.html")]


def downloads(path):
    links = parsed(path).select("a[download][href^='data:']")
    return {a["download"]: base64.b64decode(a["href"].partition(",")[2]) for a in links}


def page_of(chapter):
    return next(filter(Path.exists, [HTML / f"{chapter}.html", CHAPTERS / f"{chapter}.html"]))


def downloaded_table(chapter, name):
    return pd.read_csv(io.BytesIO(downloads(page_of(chapter))[f"{name}.csv"]))


def test_every_link_within_the_book_lands_on_what_its_words_name():
    aimed = []
    for path in pages():
        for link in parsed(path).select("a[href]"):
            url, words = urlparse(link["href"]), " ".join(link.get_text().split())
            if url.scheme:
                continue
            page = (path.parent / unquote(url.path)).resolve() if url.path else path
            assert page.exists(), (path.name, url)
            target = anchors(page).get(unquote(url.fragment))
            assert target or not url.fragment, (path.name, url)
            if not link.find_parent("article"):
                continue
            if re.fullmatch(r"\(\d\.\d+\)", words):
                wanted = [rf"\tag{{{words[1:-1]}}}"]
            elif re.fullmatch(r"(Table|Figure) \S+", words):
                wanted = [words]
            elif page.stem == "references" and (year := re.search(r"\d{4}", words)):
                wanted = [re.match(r"[\w-]+", words)[0], year[0]]
            else:
                continue
            if target and target.name == "span":  # an anchor of its own, at the start of its block
                target = target.parent
            assert target and all(x in target.get_text() for x in wanted), (path.name, words)
            aimed.append(words)
    assert {"(4.1)", "(4.2)", "(4.3)", "(4.38)", "Kanzow, 1996", "Table VI"} <= set(aimed)


def test_the_marked_figures_are_those_that_the_scorecard_lists_and_counts():
    marked = [
        link
        for name in ("accuracy", "reactive", "comparison", "scorecard")
        for link in parsed(page_of(name)).select("td.differs a")
    ]
    listed = {row["id"] for row in parsed(page_of("scorecard")).select("#table-12-3 tr[id]")}
    counts = downloaded_table("scorecard", "table-12-1").filter(like="Cause")
    assert {link["href"].partition("#")[2] for link in marked} == listed
    assert len(marked) == len(listed) == counts.sum(axis=None) > 0


def test_no_fewer_of_the_papers_figures_are_met():
    assert downloaded_table("scorecard", "table-12-1")["Figures: Met"].sum() >= 372


def test_the_readmes_findings_are_those_of_the_front_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    rows = parsed(HTML / "index.html").select("#table-0-1 tbody tr")
    assert len(rows) == 3
    for row in rows:
        _, claim, finding = (cell.get_text().replace("’", "'") for cell in row.select("td"))
        assert f"| {claim} | {finding} |" in readme


def test_a_schedule_is_paid_as_the_page_shows_it():
    page = parsed(CHAPTERS / "first_solve.html")
    rows = [[x.get_text() for x in row.select("td")] for row in page.select("#table-16-1 tbody tr")]
    shown = pd.DataFrame([row[1:3] for row in rows], columns=["p_mw", "q_mvar"]).astype(float)
    reported = re.search(r"Actual profit +([\d,.]+)", page.get_text())[1].replace(",", "")
    paid = bilevel.clear("5_pjm", {2: shown}).revenues[2]
    assert paid == pytest.approx(float(reported), abs=0.05)


def test_the_papers_figures_come_with_their_pictures_and_data():
    files = downloads(CHAPTERS / "reactive.html")
    for name in ("figure-1", "figure-2"):
        assert files[f"{name}.pdf"].startswith(b"%PDF")
        data = downloaded_table("reactive", name)
        assert (len(data), data.paper_gain_percent.max(), data.paper_saving.count()) == (
            192,
            731,
            3,
        )


def test_every_csv_download_opens_in_a_spreadsheet():
    files = [x for path in pages() for k, x in downloads(path).items() if k.endswith(".csv")]
    assert "scorecard.csv" in downloads(page_of("scorecard"))
    assert all(each.startswith(b"\xef\xbb\xbf") for each in files)


@pytest.mark.skipif(not (shutil.which("pdflatex") or os.environ.get("CI")), reason="needs pdflatex")
def test_every_latex_download_compiles_and_fits_a_page(tmp_path):
    tables = [x for path in pages() for k, x in downloads(path).items() if k.endswith(".tex")]
    tables = list(dict.fromkeys(tables))  # a chapter has some of its experiment's
    assert len(tables) > 40
    start = rb"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
    (tmp_path / "all.tex").write_bytes(start + b"\\clearpage\n".join(tables) + rb"\end{document}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "all"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1000:]
    assert not re.findall(r"Overfull.*|Float too large.*|Missing character.*", done.stdout)


def test_a_downloaded_problem_solves_to_its_listed_value(tmp_path):
    archive = downloads(CHAPTERS / "own_technique.html")["bilevel-problems.tar.xz"]
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        (tmp_path / "PD.nl").write_bytes(files.extractfile("bilevel-problems/PD.nl").read())
        assert b"CC BY 4.0" in files.extractfile("bilevel-problems/README.md").read()
        assert b"market[0].pi[balance,3,P]" in files.extractfile("bilevel-problems/PD.col").read()
        assert "bilevel-problems/dc.lp" in files.getnames()
    nlp = casadi.NlpBuilder()
    nlp.import_nl(str(tmp_path / "PD.nl"))
    ipopt = casadi.nlpsol("PD", "ipopt", nlp, {"expand": True, "ipopt.bound_relax_factor": 0})
    found = ipopt(x0=nlp.x_init, lbx=nlp.x_lb, ubx=nlp.x_ub, lbg=nlp.g_lb, ubg=nlp.g_ub)
    listed = downloaded_table("own_technique", "table-26-2").set_index("Problem")
    assert ipopt.stats()["success"]
    assert -float(found["f"]) == pytest.approx(listed["Objective, $: Best known"]["PD"], abs=0.05)


@pytest.fixture(scope="module")
def other_build(tmp_path_factory):
    """A short book, built for a repository and against a reference in which one row is wrong."""
    folder = tmp_path_factory.mktemp("build")
    book = folder / "book"
    shutil.copytree(ROOT / "book", book, ignore=shutil.ignore_patterns("_build", "*.ipynb"))
    near = pd.read_csv(book / "results/near.csv", dtype=str)
    near.loc[(near.case == "5_pjm") & (near.bus == "1"), "actual_profit"] = "1.0"
    near.to_csv(book / "results/near.csv", index=False)

    own = {"networks": ["5_pjm"], "buses": [1], "jobs": 1}
    source, executed = ROOT / "notebooks/reactive.ipynb", book / "notebooks/reactive.ipynb"
    papermill.execute_notebook(source, executed, own | {"full": True}, cwd=folder)
    findings = json.loads((book / "notebooks/findings.json").read_bytes())
    findings["checks"]["ratios_above_one"] = False
    (book / "notebooks/findings.json").write_text(json.dumps(findings))

    chapters = "[{file: reactive}, {file: files}]"
    toc = f"{{format: jb-book, root: notebooks/reactive, chapters: {chapters}}}"
    (book / "_toc.yml").write_text(toc)
    address = {"BILEVEL_REPOSITORY": "https://github.com/owner/book", "BILEVEL_BRANCH": "trunk"}
    command = [Path(sys.executable).with_name("jupyter-book"), "build", book]
    done = subprocess.run(command, env=os.environ | address, check=True, capture_output=True)
    return book / "_build/html", done.stderr.decode()


def test_another_build_shows_what_moved_and_links_to_its_repository(other_build):
    other_build, warned = other_build
    study = parsed(other_build / "notebooks/reactive.html")
    assert "† 5_pjm" in study.find(id="table-v").get_text()
    assert re.findall('does not bear out (.*)"', warned) == ['"Every ratio is above one.']
    assert (
        "[Not true of this build:] Every ratio" in parsed(other_build / "reactive.html").get_text()
    )

    addresses = {link["href"] for link in study.select("a[href^='https']")}
    assert addresses >= {
        "https://mybinder.org/v2/gh/owner/book/trunk?urlpath=lab/tree/notebooks/reactive.ipynb",
        "https://colab.research.google.com/github/owner/book/blob/trunk/notebooks/reactive.ipynb",
        "https://github.com/owner/book/blob/trunk/notebooks/reactive.ipynb?plain=1",
    }
    source = "https://github.com/owner/book/blob/trunk/book/files.md?plain=1"
    assert parsed(other_build / "files.html").find("a", href=source)
