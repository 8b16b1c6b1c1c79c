"""Run the notebooks and build the HTML book, in the project's environment."""

import argparse
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

from environment import ROOT, run, set_up

BOOK = ROOT / "book"
WORK = ROOT / "build" / "full-run"
# In this order, because later ones read what earlier ones stored.
LONG_RUNS = ["accuracy", "beyond", "comparison", "speed", "scorecard"]
SLOWEST = ["rivals", "scenarios", "scorecard", "siting"]  # these start first


def execute(name: str, *parameters: str, **variables: str) -> None:
    print(f"Running {name}", file=sys.stderr, flush=True)
    source, executed = f"notebooks/{name}.ipynb", f"book/notebooks/{name}.ipynb"
    quietly = "--engine", "encrypted", "--log-level", "WARNING"
    run("papermill", source, executed, *quietly, *parameters, **variables)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--full", action="store_true", help="first recompute book/results; a rerun resumes"
    )
    arguments = parser.parse_args()
    set_up()
    (BOOK / "notebooks").mkdir(exist_ok=True)
    if arguments.full:
        for name in LONG_RUNS:
            show_progress = ("--log-output", "--no-progress-bar")
            execute(name, "-p", "full", "True", *show_progress, BILEVEL_WORK=str(WORK))
        for table in (WORK / "tables").glob("*.csv"):
            (BOOK / "results").mkdir(exist_ok=True)
            table.replace(BOOK / "results" / table.name)
        shutil.rmtree(WORK)
    names = sorted(notebook.stem for notebook in (ROOT / "notebooks").glob("*.ipynb"))
    names.sort(key=lambda name: name not in SLOWEST)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda name: execute(name, "--no-progress-bar", OMP_NUM_THREADS="1"), names))
    shutil.rmtree(BOOK / "_build", ignore_errors=True)
    run("jupyter-book", "build", "book", "-W", "-n", "--keep-going", "-q")
    print(f"The book is at {BOOK / '_build/html/index.html'}")


if __name__ == "__main__":
    main()
