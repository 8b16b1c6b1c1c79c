"""Rescale a conic program so that solvers see numbers near 1, whatever units it was written in."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from bilevel.conic.program import Program

FAR = 1e3  # a limit this many times its row's terms, such as 1e20 for none, sets the row's size

# A cone that stands for Σ a·x² ≤ r(x), by its number, and the constant term of r.
Parabolas = Mapping[int, float]


def variable_sizes(program: Program, parabolas: Parabolas, known: np.ndarray) -> np.ndarray:
    """A typical size for each variable, given some of them and NaN for the rest.

    A variable gets the size at which it matches the known terms of a constraint that it is in.
    That does not depend on the units of either.
    """
    terms = _Terms(program, parabolas)
    sizes, (_, low, high) = known.copy(), program.without_bounds()
    while (unknown := np.isnan(sizes)).any():
        found = terms.matching(terms.largest(sizes))
        if np.isinf(found[unknown]).all():  # the rest are tied to no known one
            found = terms.matching(terms.constants)
        if np.isinf(found[unknown]).all():
            found = np.ones(len(sizes))
        sizes = np.where(unknown & np.isfinite(found), found, sizes)
    reach = np.maximum(np.abs(low), np.abs(high))
    return np.where(np.isnan(known) & (reach > 0), np.minimum(sizes, reach), sizes)


def scaled(program: Program, parabolas: Parabolas, sizes: np.ndarray) -> Program:
    """The same program in x/sizes, with each constraint divided by its largest term."""
    terms, cones, equalities = _Terms(program, parabolas), program.cones, len(program.b)
    largest = terms.largest(sizes)
    largest[equalities:] = np.maximum(largest, terms.constants / FAR)[equalities:]
    largest = np.where(largest > 0, largest, np.where(terms.constants > 0, terms.constants, 1.0))
    by_row = largest[terms.constraint_of] ** -terms.degree
    rows = sparse.csr_array(terms.rows * sizes * by_row[:, None])
    h = cones.h * by_row[equalities:]
    for cone, constant in parabolas.items():  # ((r + 1)/2; (r − 1)/2, …) with r in its new unit
        head = cones.heads[cone]
        h[head : head + 2] = (constant * by_row[equalities + head] + np.array([1, -1])) / 2
    return replace(
        program,
        H=program.H * sizes**2,
        c=program.c * sizes,
        A=rows[:equalities],
        b=program.b * by_row[:equalities],
        cones=replace(cones, G=rows[equalities:], h=h),
        start=program.start / sizes,
    )


class _Terms:
    """The sizes of the constraints' terms. A cone is one constraint: its rows share a unit."""

    def __init__(self, program: Program, parabolas: Parabolas) -> None:
        cones, equalities = program.cones, len(program.b)
        self.rows = sparse.vstack([program.A, cones.G], format="coo")
        self.constraint_of = np.r_[np.arange(equalities), equalities + cones.owner].astype(int)
        constants, self.degree = np.abs(np.r_[program.b, cones.h]), np.ones(self.rows.shape[0])
        for cone, constant in parabolas.items():  # its first two rows count in the others' squares
            first_two = equalities + cones.heads[cone] + np.arange(2)
            constants[first_two], self.degree[first_two] = abs(constant), 2
        self.constants = np.zeros(equalities + len(cones.sizes))
        np.maximum.at(self.constants, self.constraint_of, constants ** (1 / self.degree))

    def largest(self, sizes: np.ndarray) -> np.ndarray:
        """By constraint: its largest term among the variables whose sizes are known."""
        rows, largest = self.rows, np.zeros(len(self.constants))
        terms = np.abs(rows.data * sizes[rows.col]) ** (1 / self.degree[rows.row])
        np.fmax.at(largest, self.constraint_of[rows.row], terms)
        return largest

    def matching(self, largest: np.ndarray) -> np.ndarray:
        """By variable: the least size at which one of its terms is as large, or ∞."""
        rows, sizes = self.rows, np.full(self.rows.shape[1], np.inf)
        matched = largest[self.constraint_of[rows.row]] ** self.degree[rows.row] / np.abs(rows.data)
        np.minimum.at(sizes, rows.col, np.where(matched > 0, matched, np.inf))
        return sizes
