"""Stands in for Ipopt's executable, which no package on PyPI or in Debian holds.

It reads a .nl file and an options file, runs CasADi's Ipopt with nothing but those, and writes
a .sol file with the executable's codes and suffixes.
"""

import re
import sys
from pathlib import Path

import casadi
import numpy as np

CODES = {
    "Solve_Succeeded": 0,
    "Solved_To_Acceptable_Level": 1,
    "Infeasible_Problem_Detected": 200,
    "Maximum_Iterations_Exceeded": 400,
    "Maximum_WallTime_Exceeded": 402,
}
SEGMENT = r"^(S\d+ \d+ \w+|d\d+).*\n((?:\d+ \S+\n)*)"  # CasADi reads no suffixes


def typed(text):
    for kind in (int, float, str):
        try:
            return kind(text)
        except ValueError:
            continue


def solve(path, options):
    text, builder = path.read_text(), casadi.NlpBuilder()
    path.write_text(re.sub(SEGMENT, "", text, flags=re.MULTILINE))
    builder.import_nl(str(path))
    x = casadi.SX.sym("x", len(builder.x))
    outputs = [builder.f, casadi.vertcat(*builder.g)]
    graph = casadi.Function("nlp", builder.x, outputs, {"max_io": len(builder.x) + 2})
    f, g = graph.call(casadi.vertsplit(x))
    given = {"lam_g0": np.zeros(g.numel()), "lam_x0": np.zeros(x.numel())}
    for head, lines in re.findall(SEGMENT, text, flags=re.MULTILINE):
        for k, value in map(str.split, lines.splitlines()):
            given["lam_g0" if head[0] == "d" else "lam_x0"][int(k)] -= float(value)
    solver = casadi.nlpsol("ipopt", "ipopt", {"x": x, "f": f, "g": g}, {"ipopt": options})
    found = solver(
        x0=builder.x_init, lbx=builder.x_lb, ubx=builder.x_ub, lbg=builder.g_lb, ubg=builder.g_ub,
        **given,
    )  # fmt: skip
    x, lam_g, lam_x = (found[name].full().ravel() for name in ("x", "lam_g", "lam_x"))
    ending = solver.stats()["return_status"]
    lines = [f"Ipopt: {ending}", "", "Options", 3, 1, 1, 0, *[len(lam_g)] * 2, *[len(x)] * 2]
    lines += [*-lam_g, *x, f"objno 0 {CODES.get(ending, 500)}"]
    for name, values in (("ipopt_zL_out", -lam_x.clip(max=0)), ("ipopt_zU_out", -lam_x.clip(0))):
        entries = [f"{k} {values[k]}" for k in np.flatnonzero(values)]
        lines += [f"suffix 4 {len(entries)} 13 0 0", name, *entries]
    path.with_suffix(".sol").write_text("".join(f"{line}\n" for line in lines))


if __name__ == "__main__":
    if sys.argv[1] in ("-v", "--version"):
        print("Ipopt 3.14.19 (stand-in), ASL(20190605)")
    else:
        files = re.findall(r'option_file_name="?([^" ]+)', " ".join(sys.argv))
        pairs = [line.split() for file in files for line in Path(file).read_text().splitlines()]
        solve(Path(sys.argv[1]), {name: typed(value) for name, value in pairs})
