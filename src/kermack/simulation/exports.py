"""Plain tables from an ensemble, for other programs."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from kermack.formats.spreadsheet import write_csv
from kermack.simulation.ensemble import Ensemble

if TYPE_CHECKING:
    import pandas


def write_paths(ensemble: Ensemble, path: str | os.PathLike[str]) -> None:
    """A row for each run and time, and for each place if places were followed."""
    kept, times = ensemble._kept_runs, ensemble.time.tolist()
    if "place_paths" in kept:
        header = ["run", "time", ensemble._about["place_kind"]]
        rows = (
            [run, t, place, *counts]
            for run, table in enumerate(kept["place_paths"])
            for t, state in zip(times, table, strict=True)
            for place, counts in zip(ensemble.places or (), state.T.tolist(), strict=True)
        )
    else:
        header = ["run", "time"]
        rows = (
            [run, t, *counts]
            for run, table in enumerate(kept["totals"])
            for t, counts in zip(times, table.tolist(), strict=True)
        )
    write_csv(path, [*header, *ensemble.totals], rows)


def write_table(table: pandas.DataFrame, path: str | os.PathLike[str]) -> None:
    cells = table.astype(object).where(table.notna(), None)
    write_csv(path, list(table.columns), cells.itertuples(index=False))
