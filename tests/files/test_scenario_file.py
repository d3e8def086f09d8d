import gzip
import os
from pathlib import Path

import pytest

import kermack as km
from kermack.formats.atomic import replacing

TEXT = '''title = "Grippe à Genève"
model = """
S -> I : beta*S*I/N
I -> R : gamma*I
"""

[parameters]
beta = 0.5
gamma = "1/5"

[initial]
S = 990
I = 10
'''


def load(tmp_path, content):
    path = tmp_path / "flu.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return km.load(path)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("cp1252"),
        gzip.compress(TEXT.encode()),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("[parameters]", "[Parameters]").replace("model", "MODEL"),
        TEXT.replace("S = 990", "s = 990"),
        TEXT.replace("beta", "β"),
        TEXT.replace("beta = ", "beta\xa0=\xa0"),
        TEXT.replace("0.5", '"0.5"'),
        TEXT + '[Population]\nKind = "Well mixed"',
    ],
    ids=range(13),
)
def test_files_as_people_save_them(tmp_path, content):
    scenario = load(tmp_path, content)
    assert scenario.title == "Grippe à Genève"
    assert km.r0(scenario).r_initial == pytest.approx(2.475)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("gamma*I", "gama*I", ["line 4", "Did you mean 'gamma'"]),
        ("beta = 0.5", "beta = ", ["line 8", "value is missing"]),
        ("beta = 0.5", "beta = 0,5", ["line 8", "decimal point"]),
        ("beta = 0.5", "beta = 1/2", ["line 8", '"1/2"']),
        ("beta = 0.5", "beta = nan", ["line 8", "not a finite"]),
        ("beta = 0.5", "beta = -0.5", ["line 8", "negative"]),
        ("beta = 0.5", "beta = true", ["line 8", "no value"]),
        ("beta = 0.5", 'beta = "2*beta"', ["line 8", "circular"]),
        ("beta = 0.5", "beta = 0.5\nbeta = 1", ["line 9", "twice"]),
        ('"1/5"', "“1/5”", ["line 9", "straight quotes"]),
        ("I = 10", "I = -10", ["line 13", "negative"]),
        ("I = 10", "I = inf", ["line 13", "not a finite"]),
        ("I = 10", "I = [1, 2]", ["line 13", "not a number"]),
        ("I = 10", "J = 10", ["line 13", "unknown compartment 'J'"]),
        ("S = 990", 'S = "rest"', ["line 12", "size"]),
        ("[initial]", "[inital]", ["line 11", "Did you mean 'initial'"]),
        ("I = 10", 'I = 10\n[population]\nkind = "wellmixed"', ["line 15", "'well-mixed'"]),
        ("title =", "format = 9\ntitle =", ["line 1", "Upgrade"]),
        ('I\n"""', "I", ["ends too early"]),
        (TEXT, "", ["'model'"]),
    ],
)
def test_errors_name_the_line(tmp_path, old, new, words):
    with pytest.raises(km.InputError) as caught:
        km.analyze(load(tmp_path, TEXT.replace(old, new)))
    assert [word for word in ["flu.toml", *words] if word not in str(caught.value)] == []


def test_the_size_limit_applies_after_unpacking(tmp_path):
    with pytest.raises(km.InputError, match="limit of 16 MiB"):
        load(tmp_path, gzip.compress(b" " * 2**20) * 70)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_failed_write_leaves_the_earlier_file(tmp_path, failure):
    path = tmp_path / "out.csv"
    path.write_text("earlier")
    with pytest.raises((KeyboardInterrupt, km.InputError)), replacing(path) as scratch:
        scratch.write_text("half")
        raise failure
    assert path.read_text() == "earlier"
    assert os.listdir(tmp_path) == ["out.csv"]


def test_a_scenario_of_format_1_opens():
    scenario = km.load(Path(__file__).parent / "saved/format1.toml")
    assert km.r0(scenario).value == pytest.approx(1.5)
    assert km.r0(scenario).r_initial == pytest.approx(2.97)
