from __future__ import annotations

import kermack
from kermack.cli import common


def command(
    file: common.File,
    at: common.At = 0.0,
    settings: common.Settings = None,
    as_json: common.AsJson = False,
    out: common.Out = None,
) -> None:
    """R0, equilibria and their stability, final size and outbreak probability."""
    common.check_destination(out, ".json")
    common.finish(kermack.analyze(common.load(file, settings), at=at), as_json, out)
