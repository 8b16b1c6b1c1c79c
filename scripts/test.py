"""Run ruff, mypy and pytest in the project's environment. Arguments go to pytest."""

import sys

from environment import run, set_up

if __name__ == "__main__":
    set_up()
    run("ruff", "check", ".")
    run("ruff", "format", "--check", ".")
    run("mypy")
    run("pytest", "-n", "auto", *sys.argv[1:], OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
