"""Results in Jupyter."""

from __future__ import annotations

import html

from kermack.result import Result


def render(result: Result) -> str:
    return f"<pre>{html.escape(repr(result))}</pre>"
