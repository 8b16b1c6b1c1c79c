"""Keep a plan to one side of each either-or pair, such as charging and discharging."""

from dataclasses import replace

import numpy as np

from bilevel.leaders.leader import Leader
from bilevel.problem.problem import Solution, Solver
from bilevel.solvers.status import Deadline, Status, Unsolved

GAP = 1e-6
TIE = 1e-5  # of the merit, plus half a cent


def break_ties(solve: Solver, leader: Leader, until: Deadline) -> Solution:
    """A solution, and one that wastes no energy if that is as good, as at a price of zero."""
    found = solve(leader)
    if found.plan.clash is None or until.passed:
        return found
    try:
        other = solve(leader.closing(found.plan.lesser_sides))
    except Unsolved:
        return found
    return replace(other, optimality=found.optimality) if as_good(other, found) else found


def as_good(other: Solution, found: Solution) -> bool:
    tied = other.merit >= found.merit - TIE * abs(found.merit) - 0.005
    return tied and other.outcome.status is Status.SOLVED


def branch_and_bound(solve: Solver, leader: Leader, until: Deadline) -> Solution:
    """The best one-sided solution, by branching. Its bound is local if its solver is."""
    root = break_ties(solve, leader, until)
    best: Solution | None = None
    waiting: list[Solution] = []
    children, nodes, iterations = [root], 1, root.outcome.iterations or 0
    doubts: list[tuple[Status, str]] = []
    while True:
        for node in children:
            if node.outcome.status is not Status.SOLVED:
                doubts.append((node.outcome.status, node.outcome.message))
            if node.plan.clash is not None:
                waiting.append(node)
            elif best is None or node.merit > best.merit:
                best = node
        if best is not None:
            worthwhile = best.merit + GAP * abs(best.merit)
            waiting = sorted((n for n in waiting if n.merit > worthwhile), key=lambda n: n.merit)
        if not waiting or until.passed:
            break
        plan, children = waiting.pop().plan, []
        assert plan.clash is not None
        for side in np.argsort(-plan.z[plan.leader.either[plan.clash]]).tolist():
            nodes += 1
            try:
                child = solve(plan.leader.closing([(plan.clash, side)]))
            except Unsolved as failure:
                if failure.status is not Status.INFEASIBLE:
                    doubts.append((failure.status, str(failure)))
                continue
            children.append(child)
            iterations += child.outcome.iterations or 0

    if waiting:
        doubts.insert(0, (Status.TIME_LIMIT, "the time limit passed with nodes left to search"))
    if best is None:
        status, why = doubts[0] if doubts else (Status.INFEASIBLE, "no node is feasible")
        raise Unsolved(status, f"no schedule without charging and discharging at once: {why}")
    status, message = doubts[0] if doubts else (Status.SOLVED, "")
    bound = waiting[-1].merit if waiting else best.merit
    outcome = replace(
        best.outcome,
        status=status,
        message=message or best.outcome.message,
        iterations=iterations,
        nodes=nodes,
        mip_gap_percent=100 * (bound - best.merit) / max(abs(best.merit), 1e-9),
    )
    return replace(best, outcome=outcome)
