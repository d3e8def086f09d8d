"""A fit as a NetCDF file with ArviZ's groups. Files of every earlier format have to stay readable.

The draws are in the group "posterior", and all the rest is JSON in the variable "record". The
group "observed_data" is only for other programs.
"""

from __future__ import annotations

import hashlib
import importlib
import io
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from kermack.errors import InputError, SourceLocation
from kermack.fitting.encoding import decoded, encoded
from kermack.formats.atomic import replacing

KIND, FORMAT = "kermack fit", 1
HDF5 = b"\x89HDF\r\n\x1a\n"
_LABELS = ("time", "dates", "stratum", "out_of", "size", "infected")
_SAVE_ONE = "Save one with 'kermack fit --out fit.nc' or Fit.save."


def write(
    path: str | os.PathLike[str], record: Mapping[str, Any], chains: Mapping[str, np.ndarray]
) -> None:
    import h5netcdf

    names = dict(zip(chains, _variables(chains, ("chain", "draw")), strict=True))
    text = json.dumps(encoded({**record, "variables": names})).encode()
    # In memory first: HDF5 crashes the process when a write to the disk fails.
    with h5netcdf.File(content := io.BytesIO(), "w") as file:
        version = importlib.import_module("kermack").__version__
        # Of fixed length: other text lies in a heap, in which damage makes HDF5 loop for ever.
        file.attrs.update(kind=np.bytes_(KIND), sha256=np.bytes_(_digest(text, chains.values())))
        file.attrs.update(format=FORMAT, version=version)
        file.dimensions = {"byte": len(text)}
        packed = np.frombuffer(text, np.uint8)
        file.create_variable("record", ("byte",), data=packed, compression="gzip")
        if chains:
            group = file.create_group("posterior")
            group.attrs.update(inference_library="kermack", method=record["method"])
            for axis, size in zip(
                ("chain", "draw"), next(iter(chains.values())).shape, strict=True
            ):
                _axis(group, axis, np.arange(size))
            for name, values in chains.items():
                made = group.create_variable(names[name], ("chain", "draw"), data=values)
                made.attrs["long_name"] = name
        _observed(file.create_group("observed_data"), record["data"])
    with replacing(path) as scratch:
        scratch.write_bytes(content.getvalue())


def _axis(group: Any, name: str, labels: np.ndarray) -> None:
    group.dimensions[name] = len(labels)
    group.create_variable(name, (name,), data=labels)


def _observed(group: Any, data: Sequence[Mapping[str, Any]]) -> None:
    import h5py

    names = _variables([str(each.get("name", "households")) for each in data], ())
    for k, (name, each) in enumerate(zip(names, data, strict=True), 1):
        keys = [key for key in _LABELS if each.get(key) is not None]
        axis, *labels = _variables([f"{key}_{k}" for key in ("row", *keys)], names)
        _axis(group, axis, np.arange(len(each["observed"])))
        for key, label in zip(keys, labels, strict=True):
            column = np.asarray(each[key])
            column = column.astype(h5py.string_dtype()) if column.dtype.kind == "U" else column
            group.create_variable(label, (axis,), column.dtype, column)
        made = group.create_variable(name, (axis,), data=np.asarray(each["observed"]))
        made.attrs["coordinates"] = " ".join(labels)


def _variables(names: Iterable[str], taken: Iterable[str]) -> list[str]:
    """NetCDF has no slash in a name, so p[65+ / city] takes its other spelling, p[65+,city]."""
    used, found = {*taken, "", "."}, []
    for name in names:
        name = "".join(filter(str.isprintable, name)).replace(" / ", ",").replace("/", "|").strip()
        while name in used:
            name += "_"
        used.add(name)
        found.append(name)
    return found


def _digest(text: bytes, chains: Iterable[np.ndarray]) -> str:
    parts = (np.asarray(each, dtype="<f8").tobytes() for each in chains)
    return hashlib.sha256(b"".join([text, *parts])).hexdigest()


def _text(attribute: Any) -> str:
    return attribute.decode() if isinstance(attribute, bytes) else str(attribute)


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The record and the chains. Damage raises whatever it happens to."""
    import h5py

    place = SourceLocation(str(path))
    try:
        with open(os.fspath(path), "rb") as opened:
            is_netcdf = opened.read(len(HDF5)) == HDF5
    except (OSError, TypeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read the file ({cause})", "Check its name.", place) from None
    if not is_netcdf:
        raise InputError("this is not a fit that kermack saved", _SAVE_ONE, place)
    with h5py.File(path, "r") as file:
        if (kind := _text(file.attrs.get("kind"))) != KIND:
            what = "an ensemble, and not a fit" if kind == "kermack ensemble" else "not a fit"
            raise InputError(f"this is {what} that kermack saved", _SAVE_ONE, place)
        if (version := int(np.ravel(file.attrs["format"])[0])) != FORMAT:
            cause = f"this file has format {version}, and this version reads {FORMAT}"
            raise InputError(cause, "Upgrade kermack.", place)
        text = file["record"][...].tobytes()
        record = decoded(json.loads(text))
        names = record.pop("variables")
        chains = {name: file["posterior"][variable][...] for name, variable in names.items()}
        if _digest(text, chains.values()) != _text(file.attrs["sha256"]):
            raise ValueError("its checksum does not match")
    return record, chains
