"""The options that say where work is done."""

from __future__ import annotations

from typing import Annotated

import typer

Workers = Annotated[
    int | None, typer.Option(metavar="W", help="How many cores to use. All, unless given.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Work on the Dask cluster at this address.")
]
Seed = Annotated[
    int | None, typer.Option(metavar="S", help="Repeat the random numbers of an earlier result.")
]
