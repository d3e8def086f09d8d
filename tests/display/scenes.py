"""One small scenario for each population, and one whose every name is awkward."""

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import kermack as km

SIS = "S -> I : beta*S*I/N\nI -> S : gamma*I"
SIR = "S -> I : beta*S*I/N\nI -> R : gamma*I"
MARKUP = "<script>console.error(1)</script> $\\frac$ & <b>"

_POPULATIONS = {
    "patches": (
        SIS,
        f"names = ['_a $x^$', '{MARKUP}']\nsizes = [600, 400]\n"
        "migration.all = [[0, 0.1], [0.2, 0]]",
    ),
    "groups": (SIR, "sizes = [600, 400]\ncontacts = [[1.5, 0.4], [0.6, 0.5]]"),
    "households": (SIS, 'sizes = { 2 = 1 }\nwithin = 0.2\nwithin_rule = "constant"'),
    "network": (SIS, 'degrees = { 2 = 0.5, 6 = 0.5 }\nclosure = "pairwise"'),
    "heterogeneous": (SIR, 'susceptibility = { distribution = "gamma", cv = 1 }'),
    "well-mixed": (SIR, ""),
}
KINDS = list(_POPULATIONS)


def text(kind):
    model, keys = _POPULATIONS[kind]
    return (
        f"title = '{MARKUP}'\nmodel = '''\n{model}\n'''\n[parameters]\nbeta = 0.4\ngamma = 0.2\n"
        f"[initial]\nS = 990\nI = 10\n[population]\nkind = '{kind}'\n{keys}\n"
    )


@cache
def analysis(kind):
    with TemporaryDirectory() as folder:
        path = Path(folder, "scene.toml")
        path.write_text(text(kind), encoding="utf-8")
        return km.analyze(km.load(path))
