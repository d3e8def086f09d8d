"""Every command on every population, held against the table in docs/commands.md."""

import json
import re
from pathlib import Path

import pytest

MODELS = {
    "SIS": "S -> I : beta*S*I/N\nI -> S : gamma*I",
    "SIR": "S -> I : beta*S*I/N\nI -> R : gamma*I",
    "SEIR": "S -> E : beta*S*I/N\nE -> I : 2*E\nI -> R : gamma*I",
}
# The keys of each population, and a transmission rate that puts it a little above threshold.
POPULATIONS = {
    "well-mixed": ("", 1.5),
    "patches": ("sizes = [20, 10]\nmigration.all = [[0, 0.1], [0.2, 0]]", 1.5),
    "groups": ("sizes = [20, 10]\ncontacts = [[1, 0.5], [1, 0.5]]", 1),
    "combined": (
        'age = { kind = "groups", sizes = [20, 10], contacts = [[1, 0.5], [1, 0.5]] }\n'
        'town = { kind = "patches", sizes = [15, 15], commuting = [[0, 3], [3, 0]] }',
        1,
    ),
    "households": ("sizes = { 1 = 1, 2 = 1 }\nwithin = 1", 1.1),
    "network": ("degrees = { 2 = 0.5, 4 = 0.5 }", 0.8),
    "heterogeneous": ("susceptibility = { values = [0.5, 1.5], weights = [1, 1] }", 1.5),
}
COMMANDS = {
    "analyze": ("", "growth_rate"),
    "threshold": ("--for beta", "value"),
    "solve": ("--until 5 --points 11", "totals"),
    "simulate": ("--until 5 --runs 20 --seed 1 --workers 1", "final"),
    "fit": ("--data cases.csv --estimate beta=0.1:5 --workers 1", "estimates"),
    "impact": ("--until 5 --workers 1", "rows"),
    "generation": ("", "mean"),
    "persistence": ("--runs 400 --seed 1 --workers 1", "mean_extinction_time"),
    "sweep": ("--vary beta=0.1:2 --workers 1", "bifurcations"),
    "uncertainty": ("--vary beta=1:2 --samples 10 --seed 1 --workers 1", "interval"),
    "control": ("--vary gamma=1:3", "parameters"),
    "compare": ("scenario.toml --workers 1", "rows"),
    "closures": ("--until 2 --runs 10 --seed 1 --workers 1 --points 5", "closures"),
    "export": ("", "sbml"),
}


def promised():
    """The models that each cell of the manual's table says are answered."""
    text = (Path(__file__).parent.parent / "docs/commands.md").read_text("utf-8")
    table = text.partition("## What works where")[2].partition("\n## ")[0]
    header, _, *rows = re.findall(r"^\| ?(.*?) ?\|$", table, re.MULTILINE)
    kinds = [cell.strip() for cell in header.split("|")[1:]]
    return {
        (name.strip("` "), kind): set(MODELS) if cell.strip() == "all" else set(cell.split())
        for name, *cells in (row.split("|") for row in rows)
        for kind, cell in zip(kinds, cells, strict=True)
    }


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("kind", POPULATIONS)
@pytest.mark.parametrize("command", COMMANDS)
def test_an_answer_or_the_reason(cli, command, kind, model):
    keys, beta = POPULATIONS[kind]
    Path("scenario.toml").write_text(
        f'model = """\n{MODELS[model]}\n"""\n[parameters]\nbeta = {beta}\ngamma = 1\n'
        f'[initial]\nS = 27\nI = 3\n[population]\nkind = "{kind}"\n{keys}\n'
        + "[[intervention]]\nfrom = 1\nscale = { beta = 0.5 }" * (command == "impact")
        + '[[data]]\nnoise = "poisson"' * (command == "fit")
    )
    Path("cases.csv").write_text("t,cases\n1,4\n2,5\n3,3\n4,2\n")
    options, key = COMMANDS[command]
    if model in promised()[command, kind]:
        run = cli(command, "scenario.toml", *options.split(), *saved(command))
        assert run.status == 0, run.err
        assert len(run.out) > 10
        assert "could not" not in run.out
        found = run.json if command == "export" else json.loads(Path("out.json").read_text())
        assert found[key]
    else:
        run = cli(command, "scenario.toml", *options.split())
        assert (run.status, run.out) == (2, "")
        assert len(run.err.splitlines()) >= 2, "a cause and a remedy"


def saved(command):
    """So that one run gives both the text and the JSON."""
    return ["--json"] if command == "export" else ["--out", "out.json"]
