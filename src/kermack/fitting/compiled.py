"""A problem as the tables that `likelihood_code` works from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from sympy import Expr

from kermack.engine import machine
from kermack.engine import runge_kutta as rk
from kermack.engine.program import address
from kermack.engine.stepper import Stepper
from kermack.fitting import likelihood_code as code
from kermack.fitting.data import Observed
from kermack.fitting.expansion import NotExpanded, expanded
from kermack.fitting.means import Grid, has_jumps_within
from kermack.fitting.problem import Problem
from kermack.fitting.regimes import Regimes, Wanted
from kermack.model.codegen import Source, evaluate
from kermack.model.functions import TIME
from kermack.model.outputs import is_linear
from kermack.system.steering import counter

_MOST_STEPS = 4_000  # from one knot to the next; the general solver takes what is stiffer
_MOST_VALUES = 30_000_000  # of a trajectory with its derivatives


class Compiled:
    """It raises NotExpanded where only the general solver will do. Each thread needs a `Job`."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self.count, self._times = len(problem.unknowns), grid.times
        if any(has_jumps_within(problem.scenario, series) for series in problem.series):
            raise NotExpanded
        regimes = Regimes(problem, float(grid.times[-1]))
        self._system = system = regimes.scenario._system
        self._rows = system.program.change_with(counter(system, grid.moves) if grid.moves else None)
        if len(grid.times) * self._rows.size * (self.count + 1) > _MOST_VALUES:
            raise NotExpanded
        self._sums: dict[Any, tuple[int, np.ndarray]] = {}
        self._wanted: dict[Wanted, int] = {}
        self._first_wanted = system.size + len(regimes.regimes) * len(system.p)
        self._codes: list[Any] = []
        self._cells: list[int] = []
        rows = [
            row
            for each in zip(problem.series, grid.at, grid.since, strict=True)
            for row in self._series(regimes, grid, *each)
        ]
        features, point = list(regimes.features.values()), regimes.point(problem.present)
        centre = np.array([evaluate(feature, point) for feature in features], dtype=float)
        found = expanded(lambda values: regimes.numbers(values, list(self._wanted)), centre)
        given = [
            (s.value, s.out_of, s.noise.constants(s.value, s.out_of), s.time)
            for s in problem.series
        ]

        shifts = [
            feature ** int(power) for feature, power in zip(features, found.powers, strict=True)
        ]
        self._centre = centre**found.powers
        self._codes.append(
            machine.generated(_features(shifts, regimes.knots, regimes.symbols, self._centre))
        )
        products = list(found.terms)
        factors = sparse.coo_array(
            np.reshape(list(found.terms.values()), (len(products), len(found.base))).T
        )
        order = np.lexsort((factors.col, factors.row))
        driving = {
            k for j in factors.col[factors.row < self._first_wanted].tolist() for k in products[j]
        }
        moving = set().union(
            *[features[k].free_symbols for k in driving], *[k.free_symbols for k in regimes.knots]
        )
        self.directions = [j + 1 for j, symbol in enumerate(regimes.symbols) if symbol in moving]
        sums = sparse.csr_array(
            np.reshape([row for _, row in self._sums.values()], (-1, self._rows.size))
        )
        is_signed = (
            system.model.written.allows_negative_rates
            or system.fluxes(0.0, system.initial).min(initial=0) < 0
        )
        fluxes = system.channels.fluxes[: 0 if is_signed else None]
        self._sizes = {
            code.UNKNOWNS: self.count,
            code.DIRECTIONS: len(self.directions),
            code.FEATURES: len(features),
            code.PRODUCTS: len(products),
            code.TERMS: factors.nnz,
            code.NUMBERS: len(found.base),
            code.SLOTS: len(system.p),
            code.FIXED: len(regimes.fixed),
            code.WINDOWS: len(regimes.windows),
            code.KNOTS: len(regimes.knots),
            code.SUMS: sums.shape[0],
            code.ROWS: len(rows),
            code.FLUXES: len(fluxes),
            code.BUDGET: _MOST_STEPS,
            code.ADVANCE: machine.address_of(rk.advance),
            code.FEATURE_CODE: self._codes[-1].address("run"),
        }
        whole = {
            code.PRODUCT_STARTS: np.cumsum([0, *map(len, products)]),
            code.PRODUCT_MEMBERS: [k for members in products for k in members],
            code.TERM_TABLE: np.c_[factors.row[order], factors.col[order]],
            code.DIRECTION_OF: [0, *self.directions],
            code.SLOT_TABLE: system.channels.slots,
            code.REGIMES: np.where(
                regimes.table < 0, -1, system.size + regimes.table * len(system.p)
            ),
            code.FLUX_TABLE: fluxes,
            code.SUM_STARTS: sums.indptr,
            code.SUM_COLUMNS: sums.indices,
            code.ROW_INTS: rows,
            code.CELLS: self._cells,
        }
        real = {
            code.TERM_FACTORS: factors.data[order],
            code.BASE: found.base,
            code.FIXED_TIMES: regimes.fixed,
            code.SUM_WEIGHTS: sums.data,
            code.ROW_REALS: np.concatenate([np.column_stack(each) for each in given]),
        }
        self._tables = {
            key: np.ascontiguousarray(table, dtype=np.int64) for key, table in whole.items()
        }
        self._tables |= {
            key: np.ascontiguousarray(table, dtype=float) for key, table in real.items()
        }

    def _series(
        self, regimes: Regimes, grid: Grid, series: Observed, at: np.ndarray, since: np.ndarray
    ) -> list[list[int]]:
        """Its rows. One has a cell for each stratum if parameters differ between them."""
        scenario, strata = regimes.scenario, self._system.channels.strata
        symbols = sorted(series.model.free_symbols | series.spread.free_symbols, key=str)
        values = (
            regimes.timeline.values_at(0.0, frozenset()) if regimes.timeline else scenario._values
        )
        variables = {s for s in symbols if s != TIME and s.name not in values}
        differs = any(np.ndim(values.get(symbol.name, 0)) for symbol in symbols)
        self._codes.append(machine.generated(_observation(series, symbols)))
        function, rows = self._codes[-1].address("run"), []
        for r, (group, t) in enumerate(
            zip(series.group.tolist(), series.time.tolist(), strict=True)
        ):
            mask = series.masks[group]
            members = tuple(range(strata) if mask is None else np.flatnonzero(mask).tolist())
            cells = [(k,) for k in members] if differs else [members]
            if cells[1:] and (
                series.spread.free_symbols & variables or not is_linear(series.model, variables)
            ):
                raise NotExpanded
            rows.append(
                [
                    series.noise.kind,
                    function,
                    len(symbols),
                    len(cells),
                    len(self._cells),
                    at[r],
                    since[r],
                ]
            )
            for cell, symbol in [(cell, symbol) for cell in cells for symbol in symbols]:
                if symbol in variables:
                    count = scenario._outputs.counts.get(symbol)
                    kind = code.OVER_INTERVAL if count and count.kind == "interval" else code.AT_END
                    self._cells += [
                        kind,
                        self._sum(
                            grid, grid.moves.index(count.move) if count else symbol.name, cell
                        ),
                    ]
                elif symbol == TIME:
                    self._cells += [code.THE_TIME, 0]
                else:
                    index = self._wanted.setdefault(
                        regimes.wanted(symbol.name, cell[0], t), len(self._wanted)
                    )
                    self._cells += [code.A_NUMBER, self._first_wanted + index]
        return rows

    def _sum(self, grid: Grid, what: int | str, strata: tuple[int, ...]) -> int:
        """Of a move's counts, or of a compartment."""
        if (what, strata) not in self._sums:
            system, channels, row = self._system, self._system.channels, np.zeros(self._rows.size)
            if isinstance(what, int):
                row[system.size + what * channels.strata + np.array(strata)] = 1.0
            else:
                chosen = np.zeros(len(system.compartments) * channels.strata)
                chosen[system.compartments.index(what) * channels.strata + np.array(strata)] = 1.0
                row[: system.size] = (
                    chosen if channels.people is None else channels.people.T @ chosen
                )
            self._sums[what, strata] = len(self._sums), row
        return self._sums[what, strata][0]


class Job:
    """The arrays that one thread computes in. `means` has the means and the spreads."""

    def __init__(self, compiled: Compiled, rtol: float) -> None:
        sizes, system, times = compiled._sizes, compiled._system, compiled._times
        self._rows, size, directions = compiled._rows, compiled.count + 1, len(compiled.directions)
        self._rows.unroll(1)
        self._steppers = [
            Stepper(system.program, self._rows, rtol, tangents)
            for tangents in (None, np.zeros((directions, len(system.p))))
        ]
        numbers = np.zeros((size, sizes[code.NUMBERS]))
        numbers[0] = compiled._tables[code.BASE]
        self.means = np.zeros((2, sizes[code.ROWS]))
        inputs = int(compiled._tables[code.ROW_INTS][:, code.INPUTS].max())
        self._tables = compiled._tables | {
            code.FEATURE_TABLE: np.zeros((sizes[code.FEATURES] + sizes[code.KNOTS], size)),
            code.PRODUCT_TABLE: np.zeros((sizes[code.PRODUCTS], size)),
            code.NUMBER_TABLE: numbers,
            code.STEPPERS: np.array([each.for_machine(times) for each in self._steppers]),
            code.SUM_TABLE: np.zeros((len(times), sizes[code.SUMS], directions + 1)),
            code.WORK: np.zeros(3 + 2 * size + 3 * inputs + 2),
            code.MEANS: self.means,
        }
        entries = sizes | {key: address(table) for key, table in self._tables.items()}
        self._entries = np.array([entries[key] for key in range(code.JOB_SIZE)], dtype=np.int64)
        self.address, self._compiled = address(self._entries), compiled


def _features(
    features: Sequence[Expr], knots: Sequence[Expr], symbols: Sequence[Expr], centre: np.ndarray
) -> str:
    source = Source({symbol: f"theta[{j}]" for j, symbol in enumerate(symbols)}, scalar=True)
    expressions, size, stores = [*features, *knots], len(symbols) + 1, []
    for k, (expression, slopes) in enumerate(
        zip(expressions, source.gradients(expressions, symbols), strict=True)
    ):
        stores.append(
            f"out[{k * size}] = {source.value(expression)}"
            + (f" - ({float(centre[k])!r})" if k < len(centre) else "")
        )
        stores += [f"out[{k * size + j + 1}] = {slope}*seeds[{j}]" for j, slope in slopes.items()]
    head = "def run(theta: Floats, seeds: Floats, out: Floats) -> int:"
    return "\n    ".join([head, *source.lines, *stores, "return 0"])


def _observation(series: Observed, symbols: Sequence[Expr]) -> str:
    """The mean and the spread, then their derivatives by each input."""
    source = Source({symbol: f"given[{k}]" for k, symbol in enumerate(symbols)}, scalar=True)
    both = [series.model, series.spread]
    slopes = source.gradients(both, symbols)
    results = [
        *map(source.value, both),
        *[own.get(k, "0.0") for k in range(len(symbols)) for own in slopes],
    ]
    stores = [f"out[{k}] = {result}" for k, result in enumerate(results)]
    return "\n    ".join(
        ["def run(given: Floats, out: Floats) -> int:", *source.lines, *stores, "return 0"]
    )
