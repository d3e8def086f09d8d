"""The formula for one known solution of a system of equations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from sympy import Expr

from kermack.algebra.field import Field, Polynomial, Ratio, coefficients, value_at


class ClosedForms(dict[str, Expr]):
    """Formulas with the totals as numbers. In `general` they are the symbols in `where`."""

    general: Mapping[str, Expr]
    where: Mapping[str, float]


def solve_near(
    field: Field, equations: Sequence[Ratio], unknowns: Sequence[int], point: Sequence[float]
) -> dict[int, Ratio]:
    """The unknowns that follow by linear steps, in terms of the other generators.

    `point` holds a value for each generator and solves the equations. It picks, from each
    equation, the factor that is zero. Unknowns that need a root are left in the formulas.
    """
    open_, solved = list(unknowns), {}
    pending = [equation.top for equation in equations]
    while True:
        factors = [_zero_factor(field, equation, open_, point) for equation in pending]
        pending = [factor for factor in factors if factor is not None]
        choices = [
            (equation.derivative(unknown), unknown, equation)
            for equation in pending
            for unknown in open_
            if equation.degrees()[unknown] == 1
            and not _is_zero(equation.derivative(unknown), point)
        ]
        if not choices:
            break
        _, unknown, pivot = min(choices, key=lambda c: (_degree(c[0], open_), len(c[2]), len(c[0])))
        rest, lead = coefficients(pivot, unknown)
        solved[unknown] = field.ratio(-rest, lead)
        open_.remove(unknown)
        pending = [
            field.ratio(equation).replaced({unknown: solved[unknown]}).top
            for equation in pending
            if equation is not pivot
        ]
    finished: dict[int, Ratio] = {}
    for unknown in reversed(solved):
        finished[unknown] = solved[unknown].replaced(finished)
    return finished


def _degree(polynomial: Polynomial, unknowns: Sequence[int]) -> int:
    degrees = polynomial.degrees()
    return sum(int(degrees[unknown]) for unknown in unknowns)


def _is_zero(polynomial: Polynomial, point: Sequence[float]) -> bool:
    value, size = value_at(polynomial, point)
    return abs(value) <= 1e-9 * size


def _zero_factor(
    field: Field, equation: Polynomial, unknowns: Sequence[int], point: Sequence[float]
) -> Polynomial | None:
    if equation.is_zero():
        return None
    factors = [factor for factor, _ in field.factors(equation)[1] if _degree(factor, unknowns)]
    return min((factor for factor in factors if _is_zero(factor, point)), key=len, default=None)


def solve_linear(field: Field, matrix: list[list[Ratio]], right: list[Ratio]) -> list[Ratio]:
    """Gaussian elimination without pivoting, which an M-matrix never needs."""
    rows = [[*row, value] for row, value in zip(matrix, right, strict=True)]
    size = len(rows)
    for k in range(size):
        for row in rows[k + 1 :]:
            if row[k]:
                multiple = row[k] / rows[k][k]
                for j in range(k + 1, size + 1):
                    if rows[k][j]:
                        row[j] = row[j] - multiple * rows[k][j]
    solution = [field.number(0.0)] * size
    for k in reversed(range(size)):
        value = rows[k][size]
        for j in range(k + 1, size):
            if rows[k][j] and solution[j]:
                value = value - rows[k][j] * solution[j]
        solution[k] = value / rows[k][k]
    return solution
