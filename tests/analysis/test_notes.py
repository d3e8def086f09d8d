import pytest

import kermack as km

RANGE = {"beta": (0.1, 0.9)}
QUESTIONS = {
    "analyze": km.analyze,
    "r0": km.r0,
    "equilibria": km.equilibria,
    "final_size": km.final_size,
    "generation_time": km.generation_time,
    "threshold": lambda s: km.threshold(s, "beta"),
    "solve": lambda s: km.solve(s, 5),
    "solve_many": lambda s: km.solve_many(s, {"beta": [0.1, 0.2]}, 5),
    "simulate": lambda s: km.simulate(s, 5, runs=2),
    "sweep": lambda s: km.sweep(s, RANGE, workers=1),
    "uncertainty": lambda s: km.uncertainty(s, RANGE, samples=10, workers=1),
    "control": lambda s: km.control(s, RANGE),
    "compare": lambda s: km.compare({"a": s, "b": s}, workers=1)[0],
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_every_result_says_how_its_files_were_read(name, tmp_path):
    (path := tmp_path / "sizes.csv").write_text("Stadt;Einwohner\nKöln;90\nJülich;10\n", "cp1252")
    model = km.Model("S -> I : beta*S*I/N\nI -> R : I/5", {"beta": 0.5})
    towns = km.Patches(path, commuting=[[0, 5], [2, 0]])
    found = QUESTIONS[name](km.Scenario(model, towns, initial={"S": "rest", "I": [2, 0]}))
    assert any("cp1252" in note for note in found.notes)
