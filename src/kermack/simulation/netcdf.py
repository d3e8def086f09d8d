"""An ensemble as an xarray Dataset, and as a NetCDF file that holds all of it."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from kermack.formats.atomic import replacing
from kermack.simulation.distribution import Distribution, Tally
from kermack.simulation.saved import OUTBREAKS, QUANTILES, EnsembleParts

_TALLY_PARTS = ("mean", "squares", "least", "most", "width", "bins")


def summary(ensemble: EnsembleParts) -> Any:
    import xarray

    about = ensemble.about
    coordinates = {axis: _labels(names) for axis, names in ensemble.labels.items()}
    coordinates |= {"outbreak": np.array(OUTBREAKS), "quantile": np.array(QUANTILES)}
    data = xarray.Dataset(coords=coordinates)
    if about.get("dates"):
        data.coords["date"] = ("time", np.array(about["dates"], dtype="datetime64[s]"))
    for name, tallies in ensemble.tallies.items():
        whole, axes = Distribution(tallies), ensemble.axes[name]
        parts = (whole, whole.minor, whole.major)
        data[f"{name}_runs"] = ("outbreak", [part.runs for part in parts])
        for key in ("mean", "sd", "se") if tallies[0].squares is not None else ("mean",):
            data[f"{name}_{key}"] = ("outbreak", *axes), np.array([getattr(p, key) for p in parts])
        if tallies[0].bins is not None:
            bands = np.array([part.quantile(QUANTILES) for part in parts])
            data[f"{name}_quantiles"] = (("outbreak", "quantile", *axes), bands)
    for name, rows in (ensemble.kept or {}).items():
        data[f"each_{name}"] = (("run", *ensemble.axes.get(name, ())), rows)
    for name, column in (ensemble.transmissions or {}).items():
        data[f"transmission_{name}"] = ("transmission", _labels(column))
    data.attrs = {key: about[key] for key in ("version", "runs", "method")}
    data.attrs |= {"seed": str(about["seed"]), "scenario": json.dumps(about["scenario"])}
    return data


def write(ensemble: EnsembleParts, path: str | os.PathLike[str], mark: dict[str, Any]) -> None:
    data = summary(ensemble)
    for name, tallies in ensemble.tallies.items():
        for part in _TALLY_PARTS:
            if getattr(tallies[0], part) is not None:
                axes = ("half", *ensemble.axes[name], *[f"{name}_bin"] * (part == "bins"))
                data[f"tally_{name}_{part}"] = (axes, np.array([getattr(t, part) for t in tallies]))
    about = {key: value for key, value in ensemble.about.items() if key != "scenario"}
    whole = {name: pair[0].is_whole for name, pair in ensemble.tallies.items()}
    data.attrs |= mark | {"about": json.dumps(about), "quantities": json.dumps(whole)}
    packed = {n: {"zlib": True} for n, v in data.items() if v.size > 256 and v.dtype.kind in "iuf"}
    # In memory first: HDF5 crashes the process when a write to the disk fails.
    content = data.to_netcdf(engine="h5netcdf", encoding=packed)
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def read(path: str | os.PathLike[str], check: Callable[[dict[str, Any]], None]) -> EnsembleParts:
    import xarray

    with xarray.open_dataset(path, engine="h5netcdf", decode_times=False) as data:
        check(data.attrs)
        about = json.loads(data.attrs["about"]) | {"scenario": json.loads(data.attrs["scenario"])}
        tallies, axes = {}, {}
        for name, is_whole in json.loads(data.attrs["quantities"]).items():
            axes[name] = tuple(map(str, data[f"tally_{name}_mean"].dims[1:]))
            found = {p: data[n].values for p in _TALLY_PARTS if (n := f"tally_{name}_{p}") in data}
            tallies[name] = [
                Tally(
                    int(data[f"{name}_runs"][1 + half]),
                    is_whole=is_whole,
                    **{part: np.asarray(pair[half]) for part, pair in found.items()},
                )
                for half in range(2)
            ]
        labels = {axis: data[axis].values.tolist() for dims in axes.values() for axis in dims}

        def starting(prefix: str) -> dict[str, np.ndarray]:
            names = [str(name) for name in data if str(name).startswith(prefix)]
            return {name.removeprefix(prefix): data[name].values for name in names}

        transmissions = {
            name: np.where(column == "", np.array(None), column)
            if column.dtype.kind in "OUT"
            else column
            for name, column in starting("transmission_").items()
        }
        kept = starting("each_") or None
        return EnsembleParts(about, labels, axes, tallies, kept, transmissions or None)


def _labels(names: Any) -> np.ndarray:
    """NetCDF takes numbers or text, and no mixture. Nobody is an empty text."""
    array = np.asarray(names)
    if array.dtype.kind in "iuf":
        return array
    return np.array(["" if name is None else str(name) for name in array.tolist()], dtype=str)
