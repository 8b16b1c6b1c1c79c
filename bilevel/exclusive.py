"""Forbid charging and discharging at once: branch and bound on the binaries of (1.4)–(1.5)."""

from dataclasses import replace

import numpy as np

from bilevel.problem import Solution, Solver
from bilevel.solvers.status import Deadline, Status, Unsolved
from bilevel.storage import Bidder

GAP = 1e-6
TIE = 1e-5  # of the merit, plus half a cent


def break_ties(solve: Solver, bidder: Bidder, until: Deadline) -> Solution:
    """At a price of zero, burning energy is free. Prefer a schedule that does not, if as good."""
    found = solve(bidder.caps)
    if bidder.can_follow(found.u[:, 0]) or until.passed:
        return found
    # The same states of energy stay within reach, by one flow in each hour.
    filling = np.diff(bidder.state_of_energy(found.flows), prepend=bidder.initial) > 0
    try:
        other = solve(bidder.caps * np.column_stack([filling, ~filling]))
    except Unsolved:
        return found
    as_good = other.merit >= found.merit - TIE * abs(found.merit) - 0.005
    return other if as_good and other.outcome.status is Status.SOLVED else found


def branch_and_bound(solve: Solver, bidder: Bidder, until: Deadline) -> Solution:
    """Dive, then take the best open node. A node's bound is as good as its solver: local or not."""
    root = break_ties(solve, bidder, until)
    best: Solution | None = None
    waiting: list[tuple[np.ndarray, Solution]] = []
    children, nodes, iterations = [(bidder.caps, root)], 1, root.outcome.iterations or 0
    doubts: list[tuple[Status, str]] = []
    while True:
        for caps, node in children:
            if node.outcome.status is not Status.SOLVED:
                doubts.append((node.outcome.status, node.outcome.message))
            if not bidder.can_follow(node.u[:, 0]):
                waiting.append((caps, node))
            elif best is None or node.merit > best.merit:
                best = node
        if best is not None:
            worthwhile = best.merit + GAP * abs(best.merit)
            waiting = [entry for entry in waiting if entry[1].merit > worthwhile]
            waiting.sort(key=lambda entry: entry[1].merit)
        if not waiting or until.passed:
            break
        caps, node = waiting.pop()
        hour, children = node.flows.min(axis=1).argmax(), []
        for closed in np.argsort(-node.flows[hour]):
            narrower, nodes = caps.copy(), nodes + 1
            narrower[hour, closed] = 0.0
            try:
                child = solve(narrower)
            except Unsolved as failure:
                if failure.status is not Status.INFEASIBLE:
                    doubts.append((failure.status, str(failure)))
                continue
            children.append((narrower, child))
            iterations += child.outcome.iterations or 0

    if waiting:
        doubts.insert(0, (Status.TIME_LIMIT, "the time limit passed with nodes left to search"))
    if best is None:
        status, why = doubts[0] if doubts else (Status.INFEASIBLE, "no node is feasible")
        raise Unsolved(status, f"no schedule without charging and discharging at once: {why}")
    status, message = doubts[0] if doubts else (Status.SOLVED, "")
    bound = waiting[-1][1].merit if waiting else best.merit
    outcome = replace(
        best.outcome,
        status=status,
        message=message or best.outcome.message,
        iterations=iterations,
        nodes=nodes,
        mip_gap_percent=100 * (bound - best.merit) / max(abs(best.merit), 1e-9),
    )
    return replace(best, outcome=outcome)
