"""Set up the project's virtual environment, using nothing but the standard library."""

import hashlib
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
BIN = VENV / ("Scripts" if os.name == "nt" else "bin")


def set_up() -> None:
    """Install the pinned packages, unless the same pins are there already."""
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("bilevel needs Python 3.11 or newer")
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


def run(tool: str, *arguments: str, **variables: str) -> None:
    """Run one of the environment's commands, and stop with its exit code if it fails."""
    path = os.pathsep.join([str(BIN), os.environ.get("PATH", "")])
    command = [str(BIN / tool), *arguments]
    # Hundreds of child processes import the library, so let Python keep its bytecode.
    variables |= {"PATH": path, "PYTHONDONTWRITEBYTECODE": ""}
    try:
        code = subprocess.call(command, cwd=ROOT, env={**os.environ, **variables})
    except KeyboardInterrupt:
        code = 130
    if code:
        sys.exit(code)
