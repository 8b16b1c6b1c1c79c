"""Time the engines on one thread, against one AC day. Run it in the project's environment."""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import trials

from bilevel.runtime.files import to_csv, write_atomically
from bilevel.studies import benchmark
from bilevel.sweeps.provenance import provenance


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="3 and 24 buses only")
    parser.add_argument("--out", type=Path, help="a folder for benchmark.csv; a rerun resumes")
    arguments = parser.parse_args()

    table = benchmark.run(trials.benchmark(arguments.quick), arguments.out)
    if arguments.out:
        write_atomically(arguments.out / "benchmark.csv", to_csv(table))
    for summarise in (benchmark.methods, benchmark.searches, benchmark.engines, benchmark.extras):
        if len(summary := summarise(table)):
            print(summary.round(2).to_string(index=False), end="\n\n")
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "bilevel", "--help"], check=True, capture_output=True)
    print(f"bilevel --help: {time.perf_counter() - start:.2f} s", *provenance().values(), sep="\n")


if __name__ == "__main__":
    main()
