"""Past a limit the refusal is clear, and no file reaches outside itself or harms another."""

import csv
import gzip
import os
import zipfile
from pathlib import Path

import pytest

import kermack as km
from kermack.formats import cells, table
from kermack.formats.tables import read_links, read_values
from kermack.formats.text import decode, read_bytes
from kermack.model.codegen import evaluate
from kermack.model.expressions import read_expression

SIR = 'model = """\nS -> I : beta*S*I/N\nI -> R : gamma*I\n"""\n'
SIR += "[parameters]\nbeta = 0.5\ngamma = 0.2\n"
X = "<ci>x</ci>"


@pytest.fixture
def saved(tmp_path):
    def save(content, name="file"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def sbml(formula):
    return (
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model>'
        '<listOfParameters><parameter id="x" value="1" constant="false"/></listOfParameters>'
        '<listOfRules><rateRule variable="x"><math xmlns="http://www.w3.org/1998/Math/MathML">'
        f"{formula}</math></rateRule></listOfRules></model></sbml>"
    )


def model(*lines):
    return 'model = """\n' + "\n".join(lines) + '\n"""\n'


def test_the_size_of_a_file_counts_unpacked(saved):
    for pack in (bytes, gzip.compress):
        assert len(read_bytes(saved(pack(b"a" * 2**20)), 2**20)) == 2**20
        with pytest.raises(km.InputError, match="limit of 1 MiB"):
            read_bytes(saved(pack(b"a" * (2**20 + 1))), 2**20)


@pytest.mark.parametrize("row", ["{},2,3\n", "{} 2 3\n", "  {}      2    3   \n"])
def test_cells_are_counted_with_any_separator(saved, monkeypatch, row):
    monkeypatch.setattr(cells, "MAX_CELLS", 300)
    assert len(table.read_table(saved("".join(map(row.format, range(100)))))) == 100
    with pytest.raises(km.InputError, match="limit of 300 cells"):
        table.read_table(saved("".join(map(row.format, range(101)))))


def test_short_rows_under_a_wide_header_count_in_full(saved, monkeypatch):
    monkeypatch.setattr(table, "MAX_CELLS", 300)
    with pytest.raises(km.InputError, match="limit of 300 cells"):
        table.read_table(saved(",".join(f"h{k}" for k in range(50)) + "\n" + "a,1\n" * 10))


@pytest.mark.parametrize("quote", ['"', "'"])
def test_a_far_cell_is_refused_before_the_sheet_is_read(tmp_path, quote):
    with zipfile.ZipFile(tmp_path / "far.xlsx", "w") as book:
        book.writestr("xl/worksheets/sheet1.xml", f"<c r={quote}XFD1048576{quote}><v>1</v></c>")
    with pytest.raises(km.InputError, match="stray cells"):
        read_values(tmp_path / "far.xlsx")


BAD_GRAPHS = {
    "line 2: the line is longer": "1 2\n" + "1 " * 1_100_000,
    "XML is nested deeper": "<graphml>" + "<a>" * 500,
    "GML: nested deeper": "graph [ " + "a [ " * 500,
}
BAD_SCENARIOS = {
    "200,000 lines": "\n" * 200_001,
    "key is nested deeper": "a." * 40_000 + "a = 1",
    "limit of 1,000,000": model("#" * 1_000_000),
    "limit of 100,000 characters": model("S -> I : " + "1+" * 50_000 + "1"),
    "20,001 statements": model(*["S -> I : S"] * 20_001),
    "2,001 compartments": model(" + ".join(f"A{k}" for k in range(2_000)) + " -> B : 1"),
    "deeper than the limit of 60": model("S -> I : " + "-" * 5_000 + "S"),
    "50,000 parts": model("S -> I : " + "abs(" * 50 + "S" + ")" * 50),
    "100 levels": model("S -> I : x0", "x99 = S", *[f"x{k} = 1/(1 + x{k + 1})" for k in range(99)]),
    "a huge power": model("S -> I : x0", "x99 = 3", *[f"x{k} = x{k + 1}^2" for k in range(99)]),
    "4,000 digits": model(
        "S -> I : x0", "x99 = 1", *[f"x{k} = x{k + 1}*(x{k + 1} + 1e-30)" for k in range(99)]
    ),
    "deeper than 400": sbml("<apply><minus/>" * 500 + X + "</apply>" * 500),
    "10,000 terms": sbml("<apply><plus/>" + X * 10_001 + "</apply>"),
    "passes the limit": sbml("<apply><abs/>" * 50 + X + "</apply>" * 50),
    "not a finite": sbml("<apply><power/><cn>9</cn>" * 5 + "<cn>9</cn>" + "</apply>" * 5),
}


@pytest.mark.parametrize("words", BAD_GRAPHS)
def test_graph_files_past_a_limit(saved, words):
    with pytest.raises(km.InputError, match=words):
        km.read_graph(saved(BAD_GRAPHS[words]))


@pytest.mark.parametrize("words", BAD_SCENARIOS)
def test_models_past_a_limit(cli, saved, words):
    run = cli("analyze", saved(BAD_SCENARIOS[words]))
    assert (run.status, words in run.err) == (2, True), run.err


def test_too_many_parameters():
    with pytest.raises(km.InputError, match="50,001 parameters"):
        km.Model("S -> I : S", {f"p{k}": 1 for k in range(50_001)})


@pytest.mark.parametrize(
    "text", ["exp(1e18*log(2))", "1/log(tanh(1000))", "floor(1/0.5^1e308)", "9^9^9^9"]
)
def test_numbers_beyond_floating_point(text):
    with pytest.raises(km.InputError, match="not a finite"):
        read_expression(text, [])


def test_the_root_of_a_square_of_time():
    model = km.Model("-> X : sqrt((t - 1)^2)")
    assert km.solve(km.Scenario(model, initial={"X": 1}), 2)["X"][-1] == pytest.approx(2)


def test_a_long_piecewise_takes_the_first_piece_that_holds(saved):
    piece = "<piece><cn>{0}</cn><apply><lt/><ci>x</ci><cn>{0}</cn></apply></piece>"
    pieces = "".join(map(piece.format, range(150))) + "<otherwise><cn>-7</cn></otherwise>"
    rate = km.load(saved(sbml(f"<piecewise>{pieces}</piecewise>"))).model.written.equations["x"]
    assert [evaluate(rate, {"x": k - 0.5}) for k in range(151)] == [*range(150), -7]


@pytest.mark.parametrize(
    "doctype", ['[<!ENTITY e SYSTEM "{}">]', '[<!ENTITY % p SYSTEM "{}"> %p;]', 'SYSTEM "{}"']
)
@pytest.mark.parametrize("root", ["sbml", "graphml", "gexf"])
def test_external_entities_are_never_loaded(saved, root, doctype):
    other = saved('<!ENTITY e "1">' if "ENTITY e" not in doctype else "1", "other")
    os.utime(other, (0, 0))
    graph = '<graph><node id="a"><data key="k">&e;</data></node><node id="b&e;"/>'
    graph += '<edge source="a" target="b"/></graph>'
    body = sbml("<cn>&e;</cn>") if root == "sbml" else f"<{root}>{graph}</{root}>"
    path = saved(f"<!DOCTYPE {root} {doctype.format(other)}>{body}")
    if root != "sbml" and doctype.startswith("SYSTEM"):
        assert "b" in km.read_graph(path).labels.tolist()
    else:
        with pytest.raises(km.InputError, match="entit"):
            km.load(path) if root == "sbml" else km.read_graph(path)
    assert other.stat().st_atime == 0


def test_a_konect_comment_over_too_few_columns(saved):
    with pytest.raises(km.InputError, match="columns"):
        read_links({"file": saved("% sym\n1\t2\n"), "weight": 2}, weighted=False)


@pytest.mark.parametrize("encoding", ["undefined", "a\0", "hex"])
def test_encodings_that_are_none(encoding):
    with pytest.raises(km.InputError, match="Give an encoding"):
        decode(b"a,1", "file", encoding)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("北京,1\n上海,2\n", "gbk"),
        ("武汉,1\n深圳,2\n重庆,3\n", "gbk"),
        ("서울,1\n부산,2\n", "cp949"),
    ],
)
def test_short_files_tell_chinese_from_korean(text, encoding):
    assert decode(text.encode(encoding))[0] == text


NAMES = ["=1+1", "+b", "-c", "@d"]
PATCHES = SIR.replace("I -> R", "I -> S") + (
    f'[initial]\nI = 1\n[population]\nkind = "patches"\nnames = {NAMES}\nsizes = [9, 8, 7, 6]\n'
    "migration.I = [[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [1, 0, 0, 0]]\n"
)
NETWORK = SIR + '[initial]\nS = 2\nI = 2\n[population]\nkind = "network"\nedges = "edges.csv"\n'
RUNS = "--until 9 --runs 2 --points 3 --seed 1 --workers 1"


@pytest.mark.parametrize(
    "command",
    [
        "solve =p.toml --until 1 --points 2 --out a.csv",
        "control =p.toml --out a.csv",
        "compare =p.toml @n.toml --out a.csv",
        f"simulate =p.toml {RUNS} --by-place --out a.csv --paths b.csv",
        f"simulate @n.toml {RUNS} --risk a.csv --transmissions b.csv",
    ],
)
def test_names_stay_text_in_every_csv(cli, saved, tmp_path, command):
    saved(PATCHES, "=p.toml"), saved(NETWORK, "@n.toml")
    saved("from,to\n=1+1,+b\n+b,-c\n-c,@d\n@d,=1+1\n", "edges.csv")
    run = cli(*command.split())
    assert run.status == 0, run.err
    for path in tmp_path.glob("[ab].csv"):
        written = [cell for row in csv.reader(path.read_text().splitlines()) for cell in row]
        assert any(cell.startswith("'") for cell in written), path.name
        risky = [cell for cell in written if cell.startswith(tuple("=+-@"))]
        assert [cell for cell in risky if not cell[1].isdigit() or cell[0] != "-"] == []


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize(
    "command",
    [
        "solve sir --until 1 --out a.csv",
        "solve sir --until 1 --out a.json",
        "export sir --out a.xml",
        "simulate sis --until 1 --runs 2 --workers 1 --out a.nc",
    ],
)
def test_a_failed_write_leaves_the_earlier_file(cli, saved, monkeypatch, command, failure):
    def fail(_):
        raise failure

    earlier = saved("earlier", command.split()[-1])
    monkeypatch.setattr(os, "fsync", fail)
    assert cli(*command.split()).status == (2 if isinstance(failure, OSError) else 130)
    assert {path.name: path.read_text() for path in Path().iterdir()} == {earlier.name: "earlier"}
