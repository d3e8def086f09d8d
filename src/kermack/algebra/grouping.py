"""Finding known sums and products again in a formula that was multiplied out and factored."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import sympy
from sympy import Expr

from kermack.algebra.field import Field, Polynomial, generators_of

Terms = dict[tuple[int, ...], int]  # a polynomial's coefficients by their powers

_WORK = 400_000


def regrouped(
    formulas: Sequence[Expr], groups: Sequence[tuple[Expr, Expr]], point: Mapping[Expr, float]
) -> list[Expr]:
    """The formulas, with each group's symbol in place of its value wherever that is shorter.

    `groups` holds (symbol, value), the preferred first. Factors are positive at `point`.
    """
    present = set().union(*[formula.free_symbols for formula in formulas])
    groups = [(symbol, value) for symbol, value in groups if value.free_symbols <= present]
    rewriter = _Rewriter(formulas, groups, point)
    return [rewriter(formula) for formula in formulas]


def length(expression: Expr) -> int:
    """How many symbols are written."""
    return sum(node.is_Symbol for node in sympy.preorder_traversal(expression))


def _is_root(node: Expr) -> bool:
    return bool(node.is_Pow and node.exp.is_Rational and not node.exp.is_Integer)


def _is_flat(factor: Expr) -> bool:
    """A power of a symbol or of a sum of monomials. Any other shape was chosen, and is kept."""
    base = factor.base if factor.is_Pow and factor.exp.is_Integer else factor
    if not base.is_Add:
        return not (base.is_Mul or base.is_Number or _is_root(base) or isinstance(base, sympy.Max))
    parts = [part for term in base.args for part in sympy.Mul.make_args(term)]
    return not any(
        part.is_Add
        or part.is_Float
        or _is_root(part)
        or (part.is_Pow and (part.base.is_Add or part.exp.is_negative))
        for part in parts
    )


class _Rewriter:
    def __init__(
        self,
        formulas: Sequence[Expr],
        groups: Sequence[tuple[Expr, Expr]],
        point: Mapping[Expr, float],
    ) -> None:
        roots = [node.base for f in formulas for node in f.atoms(sympy.Pow) if _is_root(node)]
        choices = [part for f in formulas for node in f.atoms(sympy.Max) for part in node.args]
        values = [value for _, value in groups]
        self.field = Field(generators_of([*formulas, *roots, *choices, *values]), work=_WORK)
        self.point = point
        ratios = [(symbol, self.field.of(value)) for symbol, value in groups]
        self.factored = [(s, self.field.expression(r, point)) for s, r in ratios if r]
        self.sums = [
            (symbol * int(ratio.bottom.coeffs()[0]), _terms(ratio.top))
            for symbol, ratio in ratios
            if ratio.bottom.is_constant() and ratio.top.total_degree() > 0
        ]
        self.known: dict[Expr, Expr] = {}

    def __call__(self, node: Expr) -> Expr:
        if node not in self.known:
            self.known[node] = node if node.is_Atom else self._rewritten(node)
        return self.known[node]

    def _rewritten(self, node: Expr) -> Expr:
        if _is_root(node) or isinstance(node, sympy.Max):
            return node.func(*map(self, node.args), evaluate=False)
        if node.is_Add and not _is_flat(node):
            return sympy.Add(*map(self, node.args))
        if node.is_Pow and not _is_flat(node):
            return self(node.base) ** node.exp
        factors = sympy.Mul.make_args(node)
        flat = sympy.Mul(*filter(_is_flat, factors))
        others = [self(factor) for factor in factors if not _is_flat(factor)]
        if flat == 1 and len(others) == 2 and others[0].is_Number:
            return sympy.Mul(*others, evaluate=False)  # (a + b)/2 stays
        return sympy.Mul(self._product(flat), *others)

    def _product(self, product: Expr) -> Expr:
        """First the groups that are whole factors, then those inside the sums that are left."""
        product = self.field.expression(self.field.of(product), self.point)
        while True:
            self.field.spend(20 * len(self.factored))
            trials = [
                product * (symbol / value) ** power
                for symbol, value in self.factored
                for power in (1, -1)
                if _divides(value**power, product)
            ]
            if not trials:
                break
            product = min(trials, key=length)
        powers = [factor.as_base_exp() for factor in sympy.Mul.make_args(product)]
        return sympy.Mul(
            *[
                (self._sum(_terms(self.field.of(base).top)) if self._is_sum(base) else base)
                ** power
                for base, power in powers
            ]
        )

    def _is_sum(self, base: Expr) -> bool:
        is_own = base.is_Add and all(g in self.field.index for g in generators_of([base]))
        return bool(is_own and self.field.of(base).bottom.is_one())

    def _sum(self, terms: Terms) -> Expr:
        """By weak division, as in logic synthesis, which brings in no new minus sign."""
        self.field.spend(len(terms) ** 2 * len(self.sums))
        best: tuple[int, Expr, Terms, Terms] | None = None
        for symbol, divisor in self.sums:
            quotient, rest = _divided(terms, divisor)
            saved = _size(terms) - _size(quotient) - _size(rest)
            if quotient and (best is None or saved > best[0]):
                best = saved, symbol, quotient, rest
        if best is None:
            generators = self.field.generators
            return sympy.Add(
                *[
                    sympy.Mul(number, *[g**e for g, e in zip(generators, powers, strict=True) if e])
                    for powers, number in terms.items()
                ]
            )
        _, symbol, quotient, rest = best
        return self._in_factors(quotient, symbol) + self._in_factors(rest)

    def _in_factors(self, terms: Terms, *more: Expr) -> Expr:
        if not terms:
            return sympy.S.Zero
        if all(number < 0 for number in terms.values()):
            positive = {powers: -number for powers, number in terms.items()}
            return sympy.Mul(-1, *more, self._in_factors(positive))
        polynomial = self.field.ring.from_dict(terms)
        if not more and len({number > 0 for number in terms.values()}) > 1:
            # Gains and losses read better apart than as a factor of unknown sign.
            gains = {powers: number for powers, number in terms.items() if number > 0}
            losses = {powers: number for powers, number in terms.items() if number < 0}
            apart = self._in_factors(gains) + self._in_factors(losses)
            return min(apart, self._in_factors(terms, sympy.S.One), key=length)
        product = self.field.expression(self.field.ratio(polynomial), self.point)
        return sympy.Mul(*more, self._product(product))


def _divides(part: Expr, product: Expr) -> bool:
    """Whether the product has each factor of `part`, on the same side of the line."""
    powers = product.as_powers_dict()
    factors = [(b, e) for b, e in part.as_powers_dict().items() if not b.is_Number]
    return bool(factors) and all((powers.get(b, 0) / e - 1).is_nonnegative for b, e in factors)


def _terms(polynomial: Polynomial) -> Terms:
    return {tuple(map(int, powers)): int(number) for powers, number in polynomial.terms()}


def _size(terms: Terms) -> int:
    return sum(max(sum(map(bool, powers)), 1) for powers in terms)


def _divided(terms: Terms, divisor: Terms) -> tuple[Terms, Terms]:
    """The quotient whose product with the divisor is among the terms, and what is left."""
    quotient, rest = {}, dict(terms)
    lead, lead_number = next(iter(divisor.items()))
    for powers in terms:
        shift = tuple(a - b for a, b in zip(powers, lead, strict=True))
        if powers not in rest or min(shift) < 0:
            continue
        sign = 1 if rest[powers] * lead_number > 0 else -1
        wanted = {
            tuple(a + b for a, b in zip(shift, own, strict=True)): sign * number
            for own, number in divisor.items()
        }
        times = min(rest.get(key, 0) // number for key, number in wanted.items())
        if times > 0:
            quotient[shift] = sign * times
            for key, number in wanted.items():
                if left := rest.pop(key) - times * number:
                    rest[key] = left
    return quotient, rest
