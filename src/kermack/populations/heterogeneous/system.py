"""A heterogeneous population as a System."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy
from scipy import sparse

from kermack.errors import NotApplicable
from kermack.model.codegen import evaluate
from kermack.model.model import Model
from kermack.model.parameters import Values
from kermack.numerics.conservation import conserved_rows
from kermack.numerics.matrix import Matrix
from kermack.numerics.next_generation import NextGeneration
from kermack.populations.heterogeneous.equations import Equations
from kermack.populations.heterogeneous.laws import Nodes
from kermack.populations.heterogeneous.people import DRAWN, People
from kermack.populations.well_mixed.system import WellMixedSystem
from kermack.system.branching import Branching
from kermack.system.system import Course, Finding, Formulas, Found, System

if TYPE_CHECKING:
    from kermack.populations.heterogeneous.course import QuickRoute
    from kermack.populations.heterogeneous.one_wave import OneWave

_NOBODY = np.ones(1)


class HeterogeneousSystem(System):
    """`alike` is the same model and start among people who do not differ.

    `refine` builds the system on twice as many classes; it is None if there is no such error.
    `factor` gives the formula by which the multipliers raise R0.
    """

    def __init__(
        self,
        model: Model,
        values: Values,
        counts: np.ndarray,
        people: People,
        equations: Equations,
        factor: Callable[[], sympy.Expr],
        refine: Callable[[], HeterogeneousSystem] | None,
    ) -> None:
        super().__init__(model, values)
        self.people, self.equations, self.terms = people, equations, equations.terms
        self._factor, self._refine = factor, refine
        self.alike = WellMixedSystem(model, values, counts)
        self.initial = equations.spread @ counts
        self.infected = self._states_of(model.roles.infected)
        self.tallies = self._states_of(model.roles.tallies)
        self._last_rates: tuple[Any, np.ndarray] = (None, np.empty(0))
        self._conserved: dict[float, np.ndarray] = {}
        self._converged: set[float] = set()

    def _states_of(self, names: tuple[str, ...]) -> np.ndarray:
        return np.array([i for name in names for i in self.equations.states[name].flat], dtype=int)

    @cached_property
    def refined(self) -> HeterogeneousSystem | None:
        return self._refine() if self._refine else None

    @property
    def is_alike(self) -> bool:
        """Whether the equations are those of the well-mixed model."""
        ones = self.people.fine.susceptibility, self.people.fine.lifelong
        neutral = np.all(np.r_[*ones, self.people.infectivity.mean] == 1)
        return self.size == self.alike.size and bool(neutral)

    def label(self, index: int) -> str:
        return self.equations.label(index)

    def totals(self, x: np.ndarray) -> np.ndarray:
        return self.equations.totals @ x

    def _parts(self, t: float, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each transition: its coefficient, its mean, its actors and its partners."""
        equations, padded = self.equations, np.concatenate((x, _NOBODY))
        coefficients = self.terms.coefficients(t, equations.totals @ x, self.alike.p)
        actors, partners = equations.actors @ padded, equations.partners @ padded
        return coefficients[equations.term], equations.means(x), actors, partners

    def rates(self, t: float, x: np.ndarray) -> np.ndarray:
        key, last = (t, x.tobytes()), self._last_rates
        if key == last[0]:  # an integrator asks for the incidence at the same state
            return last[1]
        coefficients, means, actors, partners = self._parts(t, x)
        if not np.isfinite(coefficients).all():  # 0/0 in an empty population
            coefficients = np.where(actors * partners > 0, coefficients, 0.0)
        rates = coefficients * means * actors * partners
        self._last_rates = (key, rates)
        return rates

    def rhs(self, t: float, x: np.ndarray) -> np.ndarray:
        return self.equations.changes @ self.rates(t, x)

    def _coefficient_slopes(self, t: float, x: np.ndarray) -> np.ndarray:
        """Transitions by compartments."""
        compiled = self.terms.slopes
        slopes = np.zeros((len(self.terms.all), len(self.compartments)))
        slopes[compiled.rows, compiled.columns] = compiled(t, self.totals(x), self.alike.p)
        return slopes[self.equations.term]

    def jacobian(self, t: float, x: np.ndarray) -> Matrix:
        equations, changes = self.equations, self.equations.changes
        coefficients, means, actors, partners = self._parts(t, x)
        with np.errstate(invalid="ignore"):
            linear = equations.actors * (coefficients * means * partners)[:, None]
            linear = linear + equations.partners * (coefficients * means * actors)[:, None]
            direct = (changes @ linear)[:, :-1]
            by_totals = self._coefficient_slopes(t, x) * (means * actors * partners)[:, None]
            by_extras = equations.mean_slopes(x) * (coefficients * actors * partners)[:, None]
            extras = np.eye(by_extras.shape[1], self.size, self.size - by_extras.shape[1])
            left = changes @ np.hstack([by_totals, by_extras])
            whole = Matrix(direct, left, np.vstack([equations.totals, extras]))
            return Matrix(whole.dense()) if whole.is_small else whole

    def conserved(self, t: float) -> np.ndarray:
        if t not in self._conserved:
            laws = self._laws_by_kind()
            for law in self._laws_of_totals(t):
                if np.abs(law - laws.T @ (laws @ law / laws.sum(axis=1))).max() > 1e-9:
                    laws = np.vstack([laws, law])
            self._conserved[t] = laws
        return self._conserved[t]

    def _laws_by_kind(self) -> np.ndarray:
        """In a closed population, the number of people of each kind."""
        equations, count = self.equations, len(self.equations.plan.kinds)
        laws = [np.zeros((0, self.size))]
        carriers = self.terms.carriers(equations.plan.tied)
        for group in self.model.roles.populations if not equations.plan.reduced else ():
            if carriers.issuperset(group):
                rows = np.zeros((count, self.size))
                for name in group:
                    rows[np.arange(count)[:, None], equations.states[name]] = 1.0
                laws += [rows] * bool(np.abs(rows @ equations.changes).max() < 1e-12)
        return np.vstack(laws)

    def _laws_of_totals(self, t: float) -> np.ndarray:
        totals = np.delete(self.equations.totals, self.alike.tallies, axis=0)
        if self.people.trait is None:
            return self.alike.conserved(t) @ self.equations.totals
        random = np.random.default_rng(0)
        sizes = np.where(self.equations.spread.any(axis=1), self.initial.max() or 1.0, 1.0)
        states = random.uniform(0.05, 1, (4 * len(totals) + 8, self.size)) * sizes
        rates = np.array([self.rates(t, x) for x in states]).T
        steps = totals @ self.equations.changes
        return conserved_rows(steps @ rates, np.abs(steps) @ np.abs(rates)) @ totals

    def _by_transition(self, by_flow: Any) -> np.ndarray:
        return np.array([by_flow(term.flow) for term in self.terms.all])[self.equations.term]

    def _slopes_per_case(self, t: float, x: np.ndarray) -> Any:
        """Each transition's rate for each unit of the infected, with the pools held as at x."""
        equations, infected = self.equations, self.model.roles.infected
        coefficients, means, actors, partners = self._parts(t, x)
        acts = np.array([term.actor in infected for term in self.terms.all])[equations.term]
        meets = np.array([term.partner is not None for term in self.terms.all])[equations.term]
        with np.errstate(invalid="ignore"):
            slopes = equations.actors * (coefficients * means * (acts & ~meets))[:, None]
            slopes = slopes + equations.partners * (coefficients * means * actors * ~acts)[:, None]
            hidden = (means * actors * partners * ~(acts | meets))[:, None]
            hidden = hidden * self._coefficient_slopes(t, x)[:, self.alike.infected]
        hidden[~np.asarray(abs(equations.changes[self.infected]).sum(axis=0) > 0)] = 0.0
        slopes = (slopes.tocsr() if sparse.issparse(slopes) else slopes)[:, self.infected]
        if hidden.any():  # rates such as min(gamma*I, beds), in which I is no factor
            slopes = slopes + hidden @ equations.totals[self.alike.infected][:, self.infected]
        return slopes

    def _gains(self, flows: Any) -> Any:
        steps = self.equations.changes[self.infected]
        return (steps + abs(steps)) * (0.5 * self._by_transition(lambda flow: flow in flows))

    def next_generation(self, t: float, x: np.ndarray) -> NextGeneration:
        slopes, gains = self._slopes_per_case(t, x), self._gains(self.model.roles.new_infections)
        with np.errstate(invalid="ignore"):
            others = (gains - self.equations.changes[self.infected]) @ slopes
            return NextGeneration(Matrix(gains @ slopes), Matrix(others))

    def new_infections(self, t: float, x: np.ndarray) -> Matrix:
        return self.next_generation(t, x).f

    @cached_property
    def _counted(self) -> np.ndarray:
        """The people whom each transition infects."""
        counted = self.model.cohort.infections
        sources = [self.compartments.index(t.source) if t.source else 0 for t in self.terms.all]
        steps = self.equations.totals @ self.equations.changes
        leaving = -steps[np.array(sources)[self.equations.term], np.arange(steps.shape[1])]
        return leaving * self._by_transition(lambda flow: flow in counted)

    def incidence(self, t: float, x: np.ndarray) -> np.ndarray:
        return np.array([self._counted @ self.rates(t, x)])

    def without_cases(self) -> np.ndarray:
        return self.equations.spread @ self.alike.without_cases()

    def without_history(self) -> np.ndarray:
        return self.equations.spread @ self.alike.without_history()

    def disease_free(self, t: float, like: System | None = None) -> np.ndarray:
        if self.equations.plan.growth:
            raise NotApplicable(
                "R0 and the equilibria are not defined: inherited infectivity has no upper bound, "
                "so ever more infectious lines take over",
                "Use a bounded distribution, such as beta or classes, to get them.",
            )
        self._require_enough_classes(t)
        return super().disease_free(t, like)

    def _require_enough_classes(self, t: float) -> None:
        """A trait can make R0 the mean of 1/x, which hangs on a tail that classes do not reach."""
        if not self.people.trait or self.refined is None or t in self._converged:
            return
        both = [s.next_generation(t, s.without_history()) for s in (self, self.refined)]
        if all(matrices.is_finite and matrices.v_is_m_matrix for matrices in both):
            coarse, fine = (matrices.radius for matrices in both)
            if abs(fine - coarse) > 1e-4 * fine:
                raise NotApplicable(
                    f"R0 is {coarse:.4g} on these classes and {fine:.4g} on twice as many: it "
                    "depends on the far tail of the trait, and may be infinite",
                    "Use a lower cv, a bounded distribution or given values, or solve up to a "
                    "given time.",
                )
        self._converged.add(t)

    def settled(self, t: float, start: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        spread, counts = self.equations.spread, self.totals(start)
        if self.people.trait or not np.allclose(spread @ counts, start, rtol=1e-12, atol=0):
            return super().settled(t, start, guess)
        # Without infection, all kinds of people fare alike.
        return spread @ self.alike.settled(t, counts, None if guess is None else self.totals(guess))

    def switch_positions(self, t: float, x: np.ndarray) -> np.ndarray | None:
        if not self.model.schedule.state_steps:
            return None
        return self.alike.switch_positions(t, self.totals(x))

    @cached_property
    def _still_susceptible(self) -> list[str]:
        return [name for name in self.model.roles.susceptible if name in self.terms.selected]

    def susceptible_by_kind(self, x: np.ndarray) -> np.ndarray:
        found = [self.equations.people_by_kind(name, x) for name in self._still_susceptible]
        return np.maximum(sum(found, np.zeros(len(self.equations.plan.kinds))), 0.0)

    @cached_property
    def measured(self) -> tuple[str, np.ndarray]:
        """What is followed among the susceptible, and its value for each kind."""
        kinds = self.equations.plan.kinds
        if self.people.trait:
            return "trait", kinds.lifelong * self.values[self.people.trait]
        return "susceptibility", kinds.susceptibility

    @cached_property
    def infected_people(self) -> list[int]:
        """The infected compartments, without reservoirs and populations that do not differ."""
        return [i for i in self.infected_compartments if self.compartments[i] in self.terms.people]

    def describe(self, x: np.ndarray) -> dict[str, Any]:
        (name, values), people = self.measured, self.susceptible_by_kind(x)
        shares = people / (people.sum() or np.nan)
        mean = float(shares @ values)
        variance = float(shares @ (values - mean) ** 2)
        if self.people.lifelong.variance == np.inf and not self._has_been_selected(shares):
            variance = np.inf
        found = {f"mean_{name}": mean, f"{name}_variance": variance}
        if self.people.mode != DRAWN:
            rows = self.infected_people
            summed = float((self.equations.infectivity[rows] @ x).sum())
            summed *= 1 if self.equations.rise is None else 1 + x[self.equations.rise]
            found["mean_infectivity"] = summed / (float(self.totals(x)[rows].sum()) or np.nan)
        return found

    def _has_been_selected(self, shares: np.ndarray) -> bool:
        return not np.allclose(shares, self.equations.plan.kinds.weights, rtol=1e-9, atol=0)

    def observables(self, t: float, x: np.ndarray) -> dict[str, float]:
        outputs = self.alike.observables(t, self.totals(x)) if self.model.outputs else {}
        return outputs | self.describe(x)

    def equilibria(self, t: float) -> Found:
        from kermack.populations.heterogeneous.equilibria import all_equilibria

        self._require_enough_classes(t)
        return self.alike.equilibria(t) if self.is_alike else all_equilibria(self, t)

    def closed_forms(self, t: float, x: np.ndarray) -> Any:
        return self.alike.closed_forms(t, x) if self.is_alike else {}

    def formulas(self, t: float) -> Formulas:
        """The well-mixed formula times the multipliers' factor, where that gives the number."""
        if self.people.trait or len(self.terms.hosts) != 1:
            return self.alike.formulas(t) if self.is_alike else Formulas()
        plain, factor = self.alike.formulas(t), self._factor()
        if factor == 1 and self.is_alike:
            return plain
        if plain.r0 is None or plain.general is None:
            return Formulas(notes=plain.notes)
        value = evaluate(factor * plain.general, {**plain.where, **self.values}, t)
        radius = self.next_generation(t, self.disease_free(t)).radius
        if not np.isclose(value, radius, rtol=1e-7, atol=0):
            return Formulas()
        return Formulas(r0=factor * plain.r0, general=factor * plain.general, where=plain.where)

    def drawn_infections(self, t: float, x: np.ndarray) -> Matrix:
        return Matrix(self._gains(self.model.roles.drawing) @ self._slopes_per_case(t, x))

    @cached_property
    def one_wave(self) -> OneWave | None:
        from kermack.populations.heterogeneous.one_wave import one_wave

        return one_wave(self)

    def infections_to_come(self) -> np.ndarray | None:
        self._require_enough_classes(0.0)
        """If infection never ends it reaches all who can be infected, however slowly."""
        roles, terms = self.model.roles, self.terms.all
        lasting = len(roles.infected) == 1 and all(t.source not in roles.infected for t in terms)
        single = len(roles.susceptible) == 1 and not self.model.depends_on_time
        plain = all(term.exposed and term.partner == term.target for term in terms)
        if not (lasting and single and plain and not self.model.schedule.state_steps):
            return None
        if self.people.trait or not self.incidence(0.0, self.initial).any():
            return None
        # A continuous distribution has nobody at 0, although its lowest nodes may round to it.
        kinds, law = self.people.fine, self.people.lifelong
        if law.family != "discrete":
            kinds = self.people.kinds(Nodes(np.ones(1), np.ones(1)))
        counts = self.alike.initial[self.indices(roles.susceptible)]
        return counts * (kinds.weights @ (kinds.susceptibility > 0))

    def attack_rate_limit(self) -> np.ndarray | None:
        if (everyone := self.infections_to_come()) is not None:
            pool = self.indices(self.model.roles.susceptible)
            return everyone * self.alike.without_cases()[pool] / self.alike.initial[pool]
        if self.equations.plan.growth:
            raise NotApplicable(
                "with unbounded inherited infectivity, it depends on the first cases"
            )
        wave = self.one_wave
        return None if wave is None else np.array([wave.susceptible * wave.attack_rate])

    def branching(self, t: float) -> Branching:
        from kermack.populations.heterogeneous.branching import branching

        return branching(self, t, self.people)

    def findings(self, t: float) -> list[Finding]:
        from kermack.populations.heterogeneous.findings import findings

        return [findings(self, t)]

    @cached_property
    def _quick_route(self) -> QuickRoute | None:
        from kermack.populations.heterogeneous.course import quick_route

        return quick_route(self)

    def course(self, times: np.ndarray, watched: np.ndarray) -> Course | None:
        return self._quick_route.course(times, watched) if self._quick_route else None

    def course_notes(self, times: np.ndarray, totals: np.ndarray) -> tuple[str, ...]:
        from kermack.populations.heterogeneous.class_error import course_notes

        return course_notes(self, times, totals)
