"""Gather what the chapters in Markdown take from the notebooks' runs.

Each file of `book/findings` has a function `findings`. It returns text for a number, a truth for a
check, or a table or a figure.
"""

import json
import pickle
import re
import runpy
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import nbformat
import numpy as np

from bilevel.runtime.files import write_atomically

EXPERIMENTS = ["accuracy", "reactive", "comparison", "scorecard"]
# The build runs this after an experiment's last cell.
KEEP = """import pandas, pickle, pathlib
frames = {{k: x for k, x in globals().items() if isinstance(x, pandas.DataFrame) and k[0] != "_"}}
_ = pathlib.Path("{name}.pickle").write_bytes(pickle.dumps(frames))"""


def shown_by(notebook: Path) -> list[str]:
    """The HTML of a notebook's tables and figures."""
    outputs = (x for cell in nbformat.read(notebook, 4).cells for x in cell.get("outputs", ()))
    return [x.data["text/html"] for x in outputs if "text/html" in x.get("data", ())]


def gather(book: Path) -> None:
    """Write `findings.json` beside the notebooks that have been run in this folder."""
    frames = {name: pickle.loads(Path(f"{name}.pickle").read_bytes()) for name in EXPERIMENTS}
    runs = SimpleNamespace(**{name: SimpleNamespace(**own) for name, own in frames.items()})
    found: dict[str, Any] = {}
    for script in sorted(book.glob("findings/*.py")):
        found |= runpy.run_path(str(script))["findings"](runs)
    pieces = [x for name in EXPERIMENTS for x in shown_by(book / f"notebooks/{name}.ipynb")]
    pieces += [x._repr_html_() for x in found.values() if hasattr(x, "_repr_html_")]
    gathered = {
        "numbers": {k: x for k, x in found.items() if isinstance(x, str)},
        "checks": {k: bool(x) for k, x in found.items() if isinstance(x, bool | np.bool_)},
        "results": {re.findall(r'id="(.+?)"', x)[0]: x for x in pieces},
    }
    write_atomically(book / "notebooks/findings.json", json.dumps(gathered))
