"""Set up the project's virtual environment, using nothing but the standard library."""

import hashlib
import os
import shutil
import subprocess
import sys
import venv
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
BIN = VENV / ("Scripts" if os.name == "nt" else "bin")


def set_up() -> None:
    """Install the pinned packages, unless the same pins are there already."""
    if not (3, 11) <= sys.version_info[:2] <= (3, 14):  # pip would start to compile NumPy
        sys.exit(
            "the pinned packages have wheels for Python 3.11 to 3.14; run this with one of those"
        )
    wanted = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt"))
    digest, stamp = hashlib.sha256(wanted + bytes(ROOT)).hexdigest(), VENV / "installed.sha256"
    if stamp.exists() and stamp.read_text() == digest:
        return
    print("Installing into .venv; this takes a few minutes the first time", file=sys.stderr)
    if not shutil.which("pip", path=BIN):
        venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
    quickly = "--quiet", "--no-compile"  # most of the installed modules are never imported
    run("pip", "install", *quickly, "-c", "constraints.txt", "-e", ".[book,dask,test]")
    stamp.write_text(digest)


def enter() -> None:
    """Run the script again in `.venv`, unless this Python has the clone and the book's tools."""
    library = find_spec("bilevel")
    own = library and library.origin and Path(library.origin).resolve().parents[1] == ROOT
    if Path(sys.prefix).resolve() == VENV.resolve():
        set_up()
    elif own and find_spec("jupyter_book") and find_spec("papermill"):
        print(f"Using the packages of {sys.prefix}, and not the pinned ones", file=sys.stderr)
    else:
        set_up()
        sys.exit(_call([str(BIN / "python"), *sys.argv], BIN, Path.cwd(), {}))


def run(tool: str, *arguments: str, tools: Path = BIN, **variables: str) -> None:
    """Run one of an environment's commands, and stop with its exit code if it fails."""
    if code := _call([str(tools / tool), *arguments], tools, ROOT, variables):
        sys.exit(code)


def _call(command: list[str], tools: Path, folder: Path, variables: dict[str, str]) -> int:
    path = os.pathsep.join([str(tools), os.environ.get("PATH", "")])
    # Hundreds of child processes import the library, so let Python keep its bytecode.
    variables = variables | {"PATH": path, "PYTHONDONTWRITEBYTECODE": ""}
    try:
        return subprocess.call(command, cwd=folder, env={**os.environ, **variables})
    except KeyboardInterrupt:
        return 130
