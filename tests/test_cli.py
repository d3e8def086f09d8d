import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest

import kermack as km


def test_analyze_has_the_promised_keys(cli):
    found = cli("analyze", "sir", "--set", "beta=2*gamma", "--json").json
    assert found["r0"]["value"] == pytest.approx(2)
    assert (found["r0"]["formula"], found["r0"]["kind"]) == ("beta/gamma", "basic")
    assert found["final_size"]["attack_rate_limit"] == pytest.approx(0.79681213)
    assert found["outbreak_probability"] == pytest.approx(0.5)
    assert found["equilibria"][0]["state"] == {"S": 763, "I": 0, "R": 0}
    assert found["equilibria"][0]["leading_eigenvalue"] == {"re": pytest.approx(1 / 2.2), "im": 0}
    assert {"infected", "r_initial", "growth_rate", "equilibria_complete", "notes"} <= found.keys()


def test_what_does_not_apply_is_null_with_a_reason(cli):
    found = cli("analyze", "sis", "--json").json
    assert found["final_size"] is None
    assert any("final size" in note for note in found["notes"])


def test_threshold_solve_and_export(cli):
    assert cli("threshold", "sis", "--for", "gamma", "--json").json["value"] == pytest.approx(0.025)
    found = cli("solve", "sir", "--until", 5, "--set", "I=2", "--out", "a.csv", "--json").json
    with open("a.csv") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["I"]) for row in rows] == found["totals"]["I"]
    assert (found["time"][-1], found["totals"]["I"][0]) == (5, 2)
    assert cli("export", "sis", "--out", "sis.xml").status == 0
    assert cli("analyze", "sis.xml", "--out", "a.json").status == 0
    assert json.loads(Path("a.json").read_text())["r0"]["value"] == pytest.approx(1.375)


def test_examples_are_listed_and_copied_but_never_overwritten(cli):
    assert "measles" in cli("examples").out
    assert cli("examples", "measles").status == 0
    Path("measles.toml").write_text("mine")
    assert cli("examples", "measles").status == 2
    assert Path("measles.toml").read_text() == "mine"


@pytest.mark.parametrize("name", km.list_examples())
def test_each_example_is_analysed_in_full(cli, name):
    run = cli("analyze", name)
    assert run.status == 0
    assert "invade" in run.out
    assert "could not" not in run.out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("analyze measels", "'measles'"),
        ("analyze .", "cannot read"),
        ("analyze sir --set bta=1", "Did you mean 'beta'"),
        ("analyze sir --set beta", "NAME=VALUE"),
        ("analyze sir --set beta=-1", "negative"),
        ("analyze sir --set beta=1e999", "not a finite"),
        ("analyze sir --at -1", "negative"),
        ("analyze sir --out missing/a.json", "folder does not exist"),
        ("threshold sir --for delta", "beta, gamma"),
        ("solve sir --until nan", "positive"),
        ("solve sir --until 1 --points 999999999", "limits"),
        ("solve sir", "--until"),
    ],
)
def test_bad_input_exits_with_2(cli, arguments, words):
    run = cli(*arguments.split())
    assert (run.status, run.out) == (2, "")
    assert words in run.err


def test_a_failed_computation_exits_with_1(cli):
    Path("a.toml").write_text('model = "X\' = X^2"\n[initial]\nX = 1')
    assert cli("solve", "a.toml", "--until", 5).status == 1


@pytest.mark.parametrize(
    ("arguments", "heavy"),
    [
        (["--help"], {"sympy", "scipy", "numba", "numpy"}),
        (["analyze", "sir"], {"numba", "pandas", "matplotlib", "libsbml", "networkx"}),
    ],
)
def test_heavy_libraries_load_only_when_needed(arguments, heavy):
    code = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules));"
        f"from kermack.cli.main import main; main({arguments})"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not heavy & set(done.stdout.splitlines()[-1].split())


@pytest.mark.parametrize("module", ["typer", "numpy.linalg", "sympy.core"])
@pytest.mark.parametrize("after", ["pass", "raise ImportError from None"])
def test_ctrl_c_while_a_library_loads_is_quiet(module, after):
    script = f"""
import runpy, signal, sys
class Interrupting:
    def find_spec(self, name, *_):
        if name == {module!r}:
            try:
                signal.raise_signal(signal.SIGINT)
            finally:
                {after}
sys.meta_path.insert(0, Interrupting())
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.argv[1:] = ["analyze", "sir"]
runpy.run_module("kermack", run_name="__main__")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr.strip()) == (130, "")


def test_ctrl_c_in_the_program_saves_the_finished_runs(tmp_path):
    script = f"""
import runpy, signal, sys
from kermack.simulation.runs import Collector
collect = Collector.collect
def collect_and_interrupt(self, *batch):
    before = self.count
    collect(self, *batch)
    if before <= 300 < self.count:
        signal.raise_signal(signal.SIGINT)
Collector.collect = collect_and_interrupt
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.argv[1:] = ["simulate", "sir", "--runs", "100000000", "--out", {str(tmp_path / "a.json")!r}]
runpy.run_module("kermack", run_name="__main__")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 130 and "Interrupted" in done.stdout
    assert json.loads((tmp_path / "a.json").read_text())["runs"] > 300


def test_a_closed_pipe_does_not_cost_the_files(tmp_path):
    command = [sys.executable, "-m", "kermack", "analyze", "sir", "--out", tmp_path / "a.json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as run:
        run.stdout.close()
        assert (run.stderr.read(), run.wait()) == (b"", 0)
    assert json.loads((tmp_path / "a.json").read_text())["r0"]["formula"] == "beta/gamma"
