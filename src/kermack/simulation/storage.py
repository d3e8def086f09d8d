"""Loading a saved ensemble. Files of every earlier format have to stay readable."""

from __future__ import annotations

import os
from typing import Any

from kermack.errors import InputError, KermackError, SourceLocation
from kermack.simulation.ensemble import Ensemble
from kermack.simulation.saved import FORMAT, KIND

_HDF5 = b"\x89HDF\r\n\x1a\n"


def load_ensemble(path: str | os.PathLike[str]) -> Ensemble:
    """An ensemble that was saved.

    Args:
        path: Its NetCDF or CSV file.

    Examples:
        >>> simulate(load("sir"), runs=10, seed=1).save("runs.nc")
        >>> load_ensemble("runs.nc").runs
        10
    """
    from kermack.simulation import csv_file, netcdf

    place = SourceLocation(str(path))
    try:
        with open(path, "rb") as file:
            reader = netcdf if file.read(len(_HDF5)) == _HDF5 else csv_file
    except (OSError, TypeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read the file ({cause})", "Check its name.", place) from None

    def check(mark: dict[str, Any]) -> None:
        if mark.get("kind") != KIND:
            raise InputError(
                "this is not an ensemble that kermack saved",
                "Save one with 'kermack simulate --out' or Ensemble.save.",
                place,
            )
        if mark.get("format") != FORMAT:
            raise InputError(
                f"this file has format {mark.get('format')}, and this version reads {FORMAT}",
                "Upgrade kermack.",
                place,
            )

    try:
        ensemble = Ensemble._from_parts(reader.read(path, check))
        for pair in ensemble._tallies.values():
            for tally in pair:
                if tally.bins is not None and (tally.bins.sum(axis=-1) != tally.count).any():
                    raise ValueError("a histogram does not hold all runs")
        if ensemble.size.runs != ensemble.runs:
            raise ValueError("the numbers of runs disagree")
        _ = ensemble.notes
    except KermackError:
        raise
    except Exception as error:
        raise InputError(
            f"the saved ensemble is damaged or was edited ({type(error).__name__}: {error})",
            "Use the file as it was written, or simulate again with its seed.",
            place,
        ) from None
    return ensemble
