"""The heterogeneous population: its description, and the choice of equations for a model."""

from __future__ import annotations

import contextlib
import functools
import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
import sympy

from kermack.errors import InputError, NotApplicable, listing, unknown
from kermack.model.grammar import canonical
from kermack.model.parameters import Values, names_in
from kermack.populations.heterogeneous import distribution as given_as
from kermack.populations.heterogeneous.distribution import ALIKE, Distribution, as_distribution
from kermack.populations.heterogeneous.laws import Law, Nodes
from kermack.populations.heterogeneous.people import (
    ALL_OR_NOTHING,
    DRAWN,
    INHERITED,
    LEAKY,
    TIED,
    People,
    Protection,
)
from kermack.populations.heterogeneous.plan import Plan
from kermack.populations.heterogeneous.system import HeterogeneousSystem
from kermack.populations.heterogeneous.terms import RateTerms, terms_of
from kermack.populations.population import Population, Setting
from kermack.populations.well_mixed.population import initial_counts
from kermack.system.process import Process

MOST_CLASSES = 200
MOST_STATES = 20_000
_USUAL_CLASSES = 32


class Heterogeneous(Population):
    """Everyone meets everyone, and each infection rate is scaled by both people's multipliers.

    A distribution is `{"distribution": "gamma", "cv": 1}`, `{"values": ..., "weights": ...}`, a
    sample as an array, a DataFrame or a file, or a `scipy.stats` distribution.

    Args:
        susceptibility: Its distribution.
        infectivity: A distribution that is drawn at each infection, or "tied" to susceptibility.
        inherited: Whether infectivity is passed on by the infector.
        protection: `{"kind": "leaky" or "all-or-nothing", "coverage": ..., "efficacy": ...}`.
        trait: One parameter's name with a distribution, to differ in place of susceptibility.
        among: A compartment of the only population that differs.
        classes: Asks for that many quadrature classes, also where the exact reduction holds.

    Examples:
        >>> varied = Heterogeneous(susceptibility={"distribution": "gamma", "cv": 1})
    """

    kind: ClassVar[str] = "heterogeneous"
    _numbers_may_vary: ClassVar[bool] = False

    def __init__(
        self,
        susceptibility: Any = None,
        infectivity: Any = None,
        *,
        inherited: bool = False,
        protection: Mapping[str, Any] | None = None,
        trait: Mapping[str, Any] | None = None,
        among: str | None = None,
        classes: int | None = None,
    ) -> None:
        if all(given is None for given in (susceptibility, infectivity, protection, trait)):
            raise InputError(
                "a heterogeneous population needs something in which people differ",
                'Add, for example, susceptibility = { distribution = "gamma", cv = 1 }.',
            )
        with self._about("trait"):
            self._trait, self._lifelong = _read_trait(trait, susceptibility)
        with self._about("susceptibility"):
            if susceptibility is not None:
                self._lifelong = as_distribution(susceptibility)
        with self._about("infectivity"):
            tied = isinstance(infectivity, str) and given_as.word(infectivity) == TIED
            if tied and susceptibility is None and trait is None:
                raise InputError("it is tied to a susceptibility that is not given", "Add one.")
            alike = tied or infectivity is None
            self._infectivity = ALIKE if alike else as_distribution(infectivity)
        with self._about("inherited"):
            if not isinstance(inherited, bool | np.bool_):
                raise InputError(f"{inherited!r} is not true or false", "Give one of them.")
            if inherited and alike:
                raise InputError(
                    "infectivity has no distribution of its own to inherit",
                    "Give it one, or leave out inherited.",
                )
        self._mode = TIED if tied else INHERITED if inherited else DRAWN
        with self._about("protection"):
            self._protection = None if protection is None else _read_protection(protection)
        with self._about("among"):
            if not isinstance(among, str | None):
                raise InputError(f"{among!r} is not a name", "Give one compartment's name.")
        with self._about("classes"):
            whole = isinstance(classes, numbers.Integral) and 2 <= int(classes) <= MOST_CLASSES
            if classes is not None and not whole:
                raise InputError(
                    f"{classes!r} is outside the limits",
                    f"Give a whole number from 2 to {MOST_CLASSES}.",
                )
        self._among, self._classes = among, None if classes is None else int(classes)

    # A population from a file knows the line of each key.

    @contextlib.contextmanager
    def _about(self, key: str) -> Iterator[None]:
        """Errors say which key they are about."""
        try:
            yield
        except InputError as error:
            place = error.place if error.place and error.place.file else self._locations.get(key)
            raise type(error)(f"{key}: {error.cause}", error.remedy, place or error.place) from None

    def _people(self, setting: Setting) -> tuple[People, RateTerms]:
        model, values = setting.model, setting.values
        with self._about("trait" if self._trait else "susceptibility"):
            lifelong = self._lifelong.at(values)
            if self._trait and self._trait not in values:
                raise unknown("parameter", self._trait, values)
            for wait in model.waits.values():
                if self._trait in wait.counting_names:
                    raise wait.fault(
                        f"the shape follows {self._trait}, and has to be the same for everyone",
                        "Give the sd in proportion to the mean.",
                    )
            if self._trait and not any(self._trait in names_in(f.rate) for f in model.flows):
                raise InputError(
                    f"no rate holds the parameter {self._trait}",
                    "Write it into the rates, or into a definition in the model.",
                )
        with self._about("infectivity"):
            infectivity = self._infectivity.at(values)
            if self._mode == TIED and lifelong.variance == math.inf:
                raise InputError(
                    "tied to a distribution of infinite variance, it makes R0 infinite",
                    "Use a lighter tail, or truncate it.",
                )
        with self._about("protection"):
            protection = self._protection and _protection_at(self._protection, values)
        with self._about("among"):
            among = self._among and model.compartment(self._among)
        people = People(lifelong, infectivity, self._mode, protection or None, self._trait)
        return people, terms_of(model, among, self._trait)

    def _system(self, setting: Setting) -> HeterogeneousSystem:
        people, terms = self._people(setting)
        counts, model = initial_counts(setting), setting.model
        has_cases = any(counts[model.compartments.index(name)] for name in model.roles.infected)
        plan, note = _planned(self, people, terms, has_cases, 1)
        finer = (lambda: _planned(self, people, terms, has_cases, 2)[0]) if note else None
        system = HeterogeneousSystem(plan, setting.values, counts, finer)
        system.factor = functools.partial(self._factor, people)
        system.notes = (*self._notes(setting, people, terms), *filter(None, [note]))
        return system

    def _plan(
        self, people: People, terms: RateTerms, has_cases: bool, refinement: int
    ) -> tuple[Plan, str | None]:
        """With the note that says why, if classes only stand in for a distribution."""
        tied, count = people.mode == TIED, (self._classes or _USUAL_CLASSES) * refinement
        obstacle = terms.obstacle(tied)
        if people.mode == INHERITED and obstacle and people.differ_for_life and not self._classes:
            count //= 2  # the infected may need a state for each class and line
        reduced = people.differ_for_life and obstacle is None and self._classes is None
        if people.differ_for_life:
            terms.require_actors(terms.carriers(tied))
        lifelong = people.lifelong.fine if reduced else self._nodes(people.lifelong, count, False)
        kinds = people.kinds(lifelong)
        lines, growth = self._lines(people, terms, count, has_cases)
        size = sum(
            (len(kinds) if name in terms.carriers(tied) and not reduced else 1)
            * (len(lines) if name in terms.model.roles.infected else 1)
            for name in terms.model.compartments
        )
        if size > MOST_STATES:
            raise InputError(
                f"the classes need {size:,} states, above the limit of {MOST_STATES:,}",
                "Give a smaller number as classes under [population].",
            )
        plan = Plan(terms, people, kinds, lines, reduced=reduced, growth=growth)
        for law, nodes in ((people.lifelong, lifelong), (people.infectivity, lines)):
            if len(nodes) > 1 and nodes is not law.fine:
                why = "Classes were asked for" if self._classes else "Infectivity is inherited"
                if obstacle and people.differ_for_life:
                    why = f"The exact reduction does not hold, because {obstacle}"
                return plan, f"{why}, so {len(nodes)} quadrature classes stand for the people."
        return plan, None

    def _nodes(self, law: Law, count: int, reach_upper: bool) -> Nodes:
        if self._classes is None and law.is_held_by(2 * _USUAL_CLASSES):
            return law.fine
        return _classes_of(law, count, reach_upper)

    def _lines(
        self, people: People, terms: RateTerms, count: int, has_cases: bool
    ) -> tuple[Nodes, float | None]:
        """The lines of inherited infectivity, and the growth of a gamma one that needs none."""
        law, model = people.infectivity, terms.model
        average = Nodes(np.array([law.mean]), np.ones(1))
        if people.mode != INHERITED or law.is_held_by(1):
            return average, None
        infected = model.roles.infected
        if law.family in ("uniform", "beta") or (law.upper < math.inf and law.variance):
            terms.require_actors(frozenset(infected))
            return self._nodes(law, count, True), None
        if law.family == "discrete":
            return law.fine, None
        entering = [t for t in terms.all if t.target in infected]
        if law.family == "gamma" and len(infected) == 1 and all(t.partner for t in entering):
            terms.require_actors(frozenset(infected))
            return average, law.cv**2 * has_cases
        if not law.variance:
            return average, None
        raise NotApplicable(
            f"inherited {law.family} infectivity has no upper bound, so the equations are ruled by "
            "lines too rare to be present in any population",
            "Use a bounded distribution (beta, uniform, classes), or simulate. A gamma one can be "
            "solved if the model has one infected compartment and no imported cases.",
            self._locations.get("infectivity"),
        )

    def _factor(self, people: People, values: Values) -> sympy.Expr:
        """The mean product of susceptibility and infectivity, in the parameters."""
        factor = self._lifelong.moment(2 if people.mode == TIED else 1, values)
        if self._protection:
            shares = (given_as.expression(self._protection[key], values) for key in _SHARES)
            factor *= 1 - math.prod(shares)
        return factor * self._infectivity.moment(1, values)

    def _notes(self, setting: Setting, people: People, terms: RateTerms) -> list[str]:
        notes = [*self._lifelong.notes, *self._infectivity.notes]
        if not setting.initial:
            notes.append("No initial values were given: each population counts as 1.")
        if self._among is None and len(terms.hosts) > 1:
            notes.append(
                f"All {len(terms.hosts)} populations differ in the same way. To have only one of "
                f'them differ, add among = "{terms.hosts[0][0]}".'
            )
        computed = setting.model.parameters.affected_by({self._trait}) if self._trait else set()
        if computed := computed - {self._trait}:
            notes.append(
                f"Parameters that are computed from {self._trait} ({listing(sorted(computed))}) "
                "are the same for everyone. A definition in the model would differ with it."
            )
        for law in (people.lifelong, people.infectivity):
            if law.fine.error > 1e-8:
                notes.append(
                    f"Means over the {law.family} distribution are accurate only to about "
                    f"{law.fine.error:.0e}."
                )
        return notes

    def _process(self, setting: Setting) -> Process:
        from kermack.populations.heterogeneous.process import heterogeneous_process

        people, terms = self._people(setting)
        process = heterogeneous_process(setting, people, terms)
        process.notes += tuple(self._notes(setting, people, terms))
        return process

    def __repr__(self) -> str:
        differing = [self._trait or "susceptibility"] * (self._lifelong is not ALIKE)
        differing += [f"infectivity ({self._mode})"] * (
            self._infectivity is not ALIKE or self._mode == TIED
        )
        differing += [f"protection ({self._protection['kind']})"] if self._protection else []
        return f"<Heterogeneous in {', '.join(differing)}>"


# A parameter that leaves the people as they are finds its plan here.
_planned = functools.lru_cache(maxsize=16)(Heterogeneous._plan)


@functools.lru_cache(maxsize=16)
def _classes_of(law: Law, count: int, reach_upper: bool) -> Nodes:
    return law.classes(count, reach_upper=reach_upper)


def _read_trait(trait: Any, susceptibility: Any) -> tuple[str | None, Distribution]:
    if trait is None:
        return None, ALIKE
    if not isinstance(trait, Mapping) or len(trait) != 1:
        raise InputError(
            "it has to give a distribution for one parameter",
            'Write trait.gamma = { distribution = "lognormal", cv = 0.5 }.',
        )
    if susceptibility is not None:
        raise InputError(
            "people have one lifelong value, so it cannot be combined with susceptibility",
            "Write the susceptibility into the infection rate as a function of the trait.",
        )
    ((name, distribution),) = trait.items()
    return canonical(str(name)), as_distribution(distribution)


_SHARES = ("coverage", "efficacy")


def _read_protection(given: Any) -> dict[str, Any]:
    form = 'Write protection = { kind = "leaky", coverage = 0.6, efficacy = 0.8 }.'
    entries = given_as.by_key(given, ("kind", *_SHARES)) if isinstance(given, Mapping) else {}
    for key in ("kind", *_SHARES):
        if key not in entries:
            raise InputError(f"'{key}' is missing", form)
    entries["kind"] = given_as.word(entries["kind"])
    if entries["kind"] not in (LEAKY, ALL_OR_NOTHING):
        raise unknown("kind", entries["kind"], (LEAKY, ALL_OR_NOTHING))
    if not any(isinstance(entries[key], str) for key in _SHARES):
        _protection_at(entries, Values())
    return entries


def _protection_at(entries: Mapping[str, Any], values: Values) -> Protection:
    shares = {key: values.number(entries[key], f"the {key}") for key in _SHARES}
    for key, share in shares.items():
        if share > 1:
            raise InputError(f"the {key} is above 1 ({share:g})", "Give a share from 0 to 1.")
    return Protection(entries["kind"], **shares)
