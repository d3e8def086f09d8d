"""Whether anybody sees standard error as it is written."""

import sys


def is_watched() -> bool:
    """On a terminal or in a notebook. Merely importing IPython starts none."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
