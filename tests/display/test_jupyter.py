import pytest


def test_a_notebook_shows_words_figures_and_progress_in_a_real_kernel(monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.delenv("MPLBACKEND")
    cells = [
        "import kermack as km\nsir = km.load('sir')\nkm.analyze(sir)",
        "km.solve(sir, 20).plot(compartments='I', label='in bed');",
        "km.simulate(sir, runs=50, seed=1)",
    ]
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, cells)])
    nbclient.NotebookClient(notebook, timeout=120).execute()
    shown = [[each.get("data", {}) for each in cell.outputs] for cell in notebook.cells]
    assert "<math" in shown[0][-1]["text/html"]
    assert ["image/png" in each for each in shown[1]] == [True]
    assert "50 runs" in shown[2][-1]["text/html"]
