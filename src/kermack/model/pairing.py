"""Differential equations as flows: a loss in one equation is paired with its gain in another.

However the terms are paired, the flows add up to the same equations.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import sympy
from sympy import Expr

from kermack.errors import Place
from kermack.model.flows import Flow
from kermack.model.functions import nodes
from kermack.model.terms import is_negative, split_terms, subtracted_from_pool

# Says whether a loss with the first coefficient can supply a gain with the second.
Covers = Callable[[Expr, Expr], bool]


@dataclass
class _Term:
    compartment: str
    coefficient: Expr  # free of states, and without the term's sign
    varying: Expr
    is_loss: bool

    @property
    def rate(self) -> Expr:
        return self.coefficient * self.varying


def pair_terms(
    equations: Mapping[str, Expr],
    places: Mapping[str, Place],
    states: set[Expr],
    totals: Mapping[Expr, Expr],
    covers: Covers,
) -> list[Flow]:
    """`totals` are symbols that stand for sums of states, such as N; they are kept whole."""
    return _Pairing(equations, places, states, dict(totals), covers).flows()


class _Pairing:
    def __init__(
        self,
        equations: Mapping[str, Expr],
        places: Mapping[str, Place],
        states: set[Expr],
        totals: dict[Expr, Expr],
        covers: Covers,
    ) -> None:
        self.places, self.covers, self.totals = places, covers, totals
        # A sum that is spelled out is treated like one with a name.
        named = {total: symbol for symbol, total in totals.items()}
        self.spelled: dict[Expr, Expr] = {}
        for node in nodes(*equations.values()):
            is_total = node.is_Add and set(node.args) <= states
            if is_total and node not in named and node not in equations.values():
                named[node] = sympy.Dummy()
                self.spelled[named[node]] = totals[named[node]] = node
        self.states = states | totals.keys()
        self.used = {s.name for rhs in equations.values() for s in rhs.free_symbols}
        self.terms = [
            term
            for name, rhs in equations.items()
            for term in self._terms(name, rhs.xreplace(named))
        ]
        self.transfers: dict[tuple[str, str | None], list[Expr]] = {}
        self.births: dict[str, Expr] = {}

    def flows(self) -> list[Flow]:
        self._fold_infected_births()
        self._pair()
        self.terms = [part for term in self.terms for part in self._opened(term)]
        self._pair()
        infectable = {
            source
            for (source, _), rates in self.transfers.items()
            if any(len(rate.free_symbols & self.states) > 1 for rate in rates)
        }
        gains = []
        for term in [part for whole in self.terms for part in self._logistic(whole, infectable)]:
            if term.is_loss:
                self.transfers.setdefault((term.compartment, None), []).append(term.rate)
            else:
                gains.append(term)
        flows = [
            Flow.between(source, target, _tidy_sum(rates), self.places[source])
            for (source, target), rates in self.transfers.items()
        ]
        flows = self._with_gains(flows, gains)
        flows += [Flow.between(None, n, rate, self.places[n]) for n, rate in self.births.items()]
        return [replace(flow, rate=flow.rate.xreplace(self.spelled)) for flow in flows]

    def _terms(self, compartment: str, expression: Expr) -> list[_Term]:
        terms = []
        for term in split_terms(expression, self.states):
            loss = is_negative(term)
            factors = sympy.Mul.make_args(-term if loss else term)
            varying = [factor for factor in factors if factor.free_symbols & self.states]
            constant = [factor for factor in factors if factor not in varying]
            if term != 0:
                terms.append(_Term(compartment, sympy.Mul(*constant), sympy.Mul(*varying), loss))
        return terms

    def _fold_infected_births(self) -> None:
        """In `S' = mu*N - q*mu*I`, the newborn who go to I were never in S: fewer are born."""
        for loss in self.terms:
            if not (loss.is_loss and loss.varying.is_Symbol and loss.varying not in self.totals):
                continue
            births = [
                term
                for term in self.terms
                if term.compartment == loss.compartment != loss.varying.name
                and not term.is_loss
                and (term.varying == 1 or term.varying in self.totals)
            ]
            if births and any(not t.is_loss and t.rate == loss.rate for t in self.terms):
                self.births[loss.compartment] = self.births.get(loss.compartment, 0) - loss.rate
                self.births[loss.compartment] += births[0].rate
                loss.coefficient = births[0].coefficient = sympy.S.Zero
        self.terms = [term for term in self.terms if term.coefficient != 0]

    def _pair(self) -> None:
        alike: dict[Expr, list[_Term]] = {}
        for term in self.terms:
            alike.setdefault(term.varying, []).append(term)
        for terms in alike.values():
            # People go to a compartment that acts, sooner than to one that only counts.
            gains = [term for term in terms if not term.is_loss]
            gains.sort(key=lambda term: term.compartment not in self.used)
            losses = [term for term in terms if term.is_loss]
            for acting in (True, False):
                chosen = [gain for gain in gains if (gain.compartment in self.used) == acting]
                self._pair_equal(losses, chosen)
                self._pair_shares(losses, chosen)
        self.terms = [term for term in self.terms if term.coefficient != 0]

    def _pair_equal(self, losses: list[_Term], gains: list[_Term]) -> None:
        for gain in gains:
            for loss in losses:
                if loss.compartment != gain.compartment and loss.coefficient == gain.coefficient:
                    self._transfer(loss, gain)
                    break

    def _pair_shares(self, losses: list[_Term], gains: list[_Term]) -> None:
        """Pair `p*sigma*E` and `(1 - p)*sigma*E` with the loss `sigma*E`."""
        for gain in gains:
            for name in dict.fromkeys(loss.compartment for loss in losses):
                own = [x for x in losses if x.compartment == name and x.coefficient != 0]
                if gain.coefficient == 0 or name == gain.compartment or not own:
                    continue
                supplier = next(
                    (x for x in own if self.covers(x.coefficient, gain.coefficient)), None
                )
                whole = sympy.Add(*[loss.coefficient for loss in own])
                if supplier is None and len(own) > 1 and self.covers(whole, gain.coefficient):
                    for loss in own:
                        loss.coefficient = sympy.S.Zero
                    supplier = own[0]
                    supplier.coefficient = whole
                if supplier is not None:
                    self._transfer(supplier, gain)

    def _transfer(self, loss: _Term, gain: _Term) -> None:
        if gain.coefficient != 0:
            self.transfers.setdefault((loss.compartment, gain.compartment), []).append(gain.rate)
            left = loss.coefficient - gain.coefficient
            loss.coefficient = left if sympy.expand_mul(left) != 0 else sympy.S.Zero
            gain.coefficient = sympy.S.Zero

    def _opened(self, term: _Term) -> list[_Term]:
        """The term with its totals multiplied out, unless it is a birth such as `mu*N`."""
        totals = [factor for factor in sympy.Mul.make_args(term.varying) if factor in self.totals]
        if not totals:
            return [term]
        members = self.totals[totals[0]]
        is_member = sympy.Symbol(term.compartment) in members.free_symbols
        if is_member and not term.is_loss and term.varying == totals[0]:
            return [term]
        rest = term.varying / totals[0]
        return [replace(term, varying=rest * member) for member in sympy.Add.make_args(members)]

    def _logistic(self, term: _Term, infectable: set[str]) -> list[_Term]:
        """The growth `r*S*(1 - S/K)` of susceptibles, as births and deaths."""
        own = {sympy.Symbol(term.compartment)}
        if term.compartment in infectable and not term.is_loss:
            for factor in sympy.Mul.make_args(term.varying):
                if subtracted_from_pool(factor, self.states) == own:
                    parts = [term.rate / factor * part for part in factor.args]
                    return self._terms(term.compartment, sympy.Add(*parts))
        return [term]

    def _with_gains(self, flows: list[Flow], gains: list[_Term]) -> list[Flow]:
        """Add unpaired gains. A count that repeats a flow's rate is changed by that flow."""
        for name in dict.fromkeys(gain.compartment for gain in gains):
            rates = [gain.rate for gain in gains if gain.compartment == name]
            if name not in self.used:
                for index, parts in enumerate(self.transfers.values()):
                    if all(rates.count(part) >= parts.count(part) for part in parts):
                        for part in parts:
                            rates.remove(part)
                        changes = (*flows[index].changes, (name, 1.0))
                        flows[index] = replace(flows[index], changes=changes)
            flows += [Flow.between(None, name, rate, self.places[name]) for rate in rates]
        return flows


def _tidy_sum(rates: list[Expr]) -> Expr:
    """The sum, with the factors that all its terms share taken out."""
    shared = set.intersection(*[set(sympy.Mul.make_args(rate)) for rate in rates])
    common = sympy.Mul(*shared)
    return common * sympy.Add(*[rate / common for rate in rates])
