"""Solve the paper's tables, check them against book/results, and build the HTML book."""

import argparse
import os
import re
import shutil
import sys
import sysconfig
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from environment import ROOT, enter, run

BOOK, WORK = ROOT / "book", ROOT / "build"
TOOLS = Path(sysconfig.get_path("scripts"))
SLOWEST = ["beyond", "rivals", "scenarios", "scorecard", "siting"]  # these start first


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    add, then = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("--budget", type=float, metavar="SECONDS", help="solve rows that took less than this (35)")
    add("--full", action="store_true", help="solve every row of every table; a rerun resumes")
    add("--only", nargs="+", metavar="TABLE", help="just these files of book/results; no HTML")
    add("--join", action="store_true", help="with --full: solve nothing, and take what shares did")
    then("--shard", metavar="K/N", help="with --full: solve the Kth of N shares, and stop")
    then("--check", action="store_true", help="build no HTML")
    then("--accept", action="store_true", help="make the new rows the reference; no HTML")
    given = parser.parse_args()
    if (given.shard or given.join) and (not given.full or (given.shard and given.join)):
        parser.error("give --full with either --shard or --join")
    if given.budget is not None and (given.full or not given.budget >= 0):
        parser.error("--budget takes seconds from 0 up, and does not go with --full")
    if given.shard:
        found = re.fullmatch(r"([0-9]+)/([0-9]+)", given.shard)
        if not found or not 1 <= int(found[1]) <= int(found[2]):
            parser.error(f"--shard is {given.shard}; give K/N with K from 1 to N, such as 2/4")
        given.shard = int(found[1]), int(found[2])
    return given


def reproduce(given: argparse.Namespace) -> bool:
    """Solve what is due. Does it agree with the reference?"""
    import experiments

    tables = experiments.defined(whole=given.full or given.accept)
    if others := set(given.only or ()) - set(tables):
        sys.exit(f"there is no table {min(others)}; choose among {', '.join(tables)}")
    tables = {name: tables[name] for name in given.only or tables}
    new = experiments.unknown(tables)
    if new and not (given.accept or given.full):
        sys.exit(f"Cases with inputs that the reference lacks: {len(new)}. --accept solves them.")
    if given.shard:
        experiments.solve(experiments.share(tables, *given.shard))
        return True
    if not given.join:
        experiments.solve(
            experiments.share(tables, 1, 1) if given.full else experiments.due(tables) + new
        )
    agrees = experiments.report(tables, whole=given.full)
    if given.accept:
        experiments.accept(tables)
    elif new:
        print(f"Cases with inputs that the reference lacks: {len(new)}. --accept adds them.")
    return given.accept or (agrees and not new)


def execute(name: str) -> None:
    """Run a notebook with papermill, over sockets that are encrypted, or its kernel would warn."""
    import findings
    import nbformat
    import papermill
    import zmq
    from traitlets.config import Config

    start, (source, target) = (
        time.perf_counter(),
        (x / f"notebooks/{name}.ipynb" for x in (ROOT, BOOK)),
    )
    notebook = nbformat.read(source, 4)
    own = len(notebook.cells)
    if name in findings.EXPERIMENTS:
        notebook.cells.append(nbformat.v4.new_code_cell(findings.KEEP.format(name=name)))
    config = Config({"KernelManager": {"transport_encryption": "auto"} if zmq.has("curve") else {}})
    notebook = papermill.execute_notebook(notebook, target, progress_bar=False, config=config)
    del notebook.cells[own:]
    nbformat.write(notebook, target)
    print(f"Ran {name} in {time.perf_counter() - start:.0f} s", file=sys.stderr, flush=True)


def build() -> None:
    import findings

    from bilevel.runtime.cores import cores

    (BOOK / "notebooks").mkdir(exist_ok=True)
    names = sorted(notebook.stem for notebook in (ROOT / "notebooks").glob("*.ipynb"))
    names.sort(key=lambda name: name not in SLOWEST)
    os.environ["OMP_NUM_THREADS"] = "1"  # each core has a notebook
    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(execute, names))
    findings.gather(BOOK)
    shutil.rmtree(BOOK / "_build", ignore_errors=True)
    run("jupyter-book", "build", "book", "-W", "-n", "--keep-going", "-q", tools=TOOLS)
    print(f"The book is at {BOOK / '_build/html/index.html'}")


def main() -> int:
    given = arguments()
    enter()
    WORK.mkdir(exist_ok=True)
    os.chdir(WORK)  # the solved cases are kept where the notebooks run
    os.environ["BILEVEL_STARTED"] = str(time.time())
    if given.budget is not None:
        os.environ["BILEVEL_BUDGET"] = str(given.budget)
    agrees = reproduce(given)
    if not (given.check or given.accept or given.shard or given.only):
        build()
        if not agrees:
            print("The results are not the reference's; see above.", file=sys.stderr)
    return 0 if agrees else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
