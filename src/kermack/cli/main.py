"""The `kermack` program. Its modules import nothing heavy until a command runs."""

from __future__ import annotations

import importlib
import io
import os
import pkgutil
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

import kermack
from kermack.cli import commands
from kermack.errors import InputError, KermackError

_ORDER = (
    "analyze threshold generation solve simulate fit impact persistence sweep uncertainty control "
    "compare"
)

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_found = [module.name for module in pkgutil.iter_modules(commands.__path__)]
for name in sorted(_found, key=lambda name: _ORDER.find(name) % len(_ORDER)):
    app.command(name)(importlib.import_module(f"kermack.cli.commands.{name}").command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"kermack {kermack.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Write the disease once, put it in any population, and ask any question.

    Try: kermack analyze measles
    """


def main(arguments: list[str] | None = None, *, interrupted: Sequence[bool] = ()) -> None:
    """Exit with 0, with 2 for bad input, or with 1 for a computation that failed."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # Greek names on a legacy console
    # Threads slow down the many small matrix operations, and ensembles use the cores themselves.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app(arguments, prog_name="kermack")
    except KermackError as error:
        print(
            "".join(c if c.isprintable() or c == "\n" else " " for c in str(error)), file=sys.stderr
        )
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        print("out of memory\nAsk for less output, or use a smaller model.", file=sys.stderr)
        sys.exit(1)
    except Exception as error:
        if interrupted or os.environ.get("KERMACK_TRACEBACK"):
            raise
        print(
            f"kermack itself failed ({type(error).__name__}: {error})\n"
            "Please report it. With KERMACK_TRACEBACK=1 set, the command shows where.",
            file=sys.stderr,
        )
        sys.exit(1)
