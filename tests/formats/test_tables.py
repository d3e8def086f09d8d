import contextlib
import gzip

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kermack as km
from kermack import InputError
from kermack.formats.spreadsheet import write_csv
from kermack.formats.tables import Links, Square, read_links, read_values

SIZES = "place,population\nMalmö,12500\nNA,987.5\n007,45000\n"
BODY = SIZES.partition("\n")[2]


SAME_SIZES = {
    "plain": SIZES,
    "no header": BODY,
    "byte-order mark": SIZES.encode("utf-8-sig"),
    "UTF-16": SIZES.replace(",", "\t").encode("utf-16"),
    "Latin-1": SIZES.encode("latin-1"),
    "decomposed accent": SIZES.replace("ö", "o\u0308"),
    "gzip": gzip.compress(SIZES.encode()),
    "CRLF": SIZES.replace("\n", "\r\n"),
    "spaces": SIZES.replace(",", "   "),
    "decimal comma": "Ort;Einwohner\nMalmö;12.500\nNA;987,5\n007;45.000\n",
    "thousands": 'place,n\nMalmö,"12,500"\nNA,987.5\n007,"45,000"\n',
    "thousands spaces": "place;n\nMalmö;12\u202f500\nNA;987,5\n007;45 000\n",
    "separator line": "sep=|\n" + SIZES.replace(",", "|"),
    "titles": "Census of 2020,\nSource:,the office\n,\n" + SIZES,
    "comments and gaps": "# people\n\n" + SIZES.replace("NA", "\n# note\n,\nNA"),
    "units": "place,population\n,(people)\n" + BODY,
    "total and footnote": SIZES + "Total,58487.5\n\nSource: the office\n",
    "year as header": "region,2018\n" + BODY,
    "unnamed column": "region,\n" + BODY,
    "columns swapped": "POPULATION,PLACE\n12500,Malmö\n987.5,NA\n45000,007\n",
    "empty first column": "".join(f",{line}\n" for line in SIZES.splitlines()),
}


@pytest.mark.parametrize("form", SAME_SIZES)
def test_values_as_people_save_them(saved, form):
    column = read_values(saved(SAME_SIZES[form]))
    assert column.ids == ["Malmö", "NA", "007"]
    assert column.values.tolist() == [12500, 987.5, 45000]


def test_workbooks_and_data_frames(tmp_path):
    frame = pd.DataFrame({"fips": [36061, 6037], "population": [1.5, 2]})
    frame.to_excel(tmp_path / "one.xlsx", index=False, startrow=2, startcol=1)
    for source in (tmp_path / "one.xlsx", frame, frame.set_index("fips")["population"]):
        column = read_values(source)
        assert (column.ids, column.values.tolist()) == (["36061", "6037"], [1.5, 2])
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        frame.to_excel(book, sheet_name="old", index=False)
        (frame * 2).to_excel(book, sheet_name="new", index=False)
    with pytest.raises(InputError, match="old, new"):
        read_values(tmp_path / "two.xlsx")
    assert read_values({"file": tmp_path / "two.xlsx", "sheet": "New"}).values.tolist() == [3, 4]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (SIZES.replace("12500", "n/a"), "line 2: 'n/a' is not a number"),
        (BODY.replace("12500", "n/a"), "line 1: 'n/a' is not a number"),
        (BODY.replace("12500", "about 12500"), "line 1: 'about 12500' is not a number"),
        ("size,households\n1 person,many\n2 people,34\n3 people,16\n", "line 2: 'many' is not"),
        (BODY.replace("12500", ""), "line 1: a number is missing"),
        (SIZES.replace("987.5", "1e999"), "line 3: '1e999' is too large"),
        (SIZES.replace("45000", "45,000"), "line 4: this row has 3 cells"),
        (SIZES + "NA,1\n", "line 5: duplicate id 'NA', which is on line 3"),
        ("a;1.234\nb;5.678\n", "line 1: '1.234' is ambiguous"),
        ("a\t1,234\nb\t5\n", "'1,234' is ambiguous"),
        ("a;1,5\nb;2.5\n", "does not fit the decimal mark"),
        ("Kommun,2018\nA,500\nB,700\n", "could be a header or data"),
        ("x,y,z\na,1,2\nb,3,4\n", "The columns are: 1 'x'"),
        ('a,1\n"b,2\nc,3\n', "line 2: a quotation mark"),
        ("place,population\n", "no rows"),
        ("", "empty"),
        ("é,1\nö,2\nü,3\nä,4\n".encode() + b"\xe9,5\n", "line 5: the file is UTF-8"),
    ],
)
def test_bad_values_are_refused_with_the_row(saved, content, words):
    with pytest.raises(InputError) as caught:
        read_values(saved(content))
    assert words in str(caught.value)


def test_options_settle_what_is_ambiguous(saved):
    assert read_values(saved("a;1.234\n", decimal=",")).values.tolist() == [1234]
    assert read_values(saved("x,y,z\na,1,2\nb,3,4\n", id=1, value="Z")).values.tolist() == [2, 4]
    assert read_values(saved("Kommun,2018\nA,500\n", header=True)).ids == ["A"]
    assert read_values(saved("给夹,1\n".encode("gbk"), encoding="gbk")).ids == ["给夹"]
    assert read_values(saved("1,25%\n2,75%\n")).values.tolist() == [0.25, 0.75]


@pytest.mark.parametrize(
    ("content", "ids"),
    [
        ("0,1,2\n3,0,4\n5,6,0\n", None),
        (",a,b,c\na,0,1,2\nb,3,0,4\nc,5,6,0\n", "abc"),
        ("from,C,A,B\na,2,,1\nb,4,3,-\nc,0,5,6\n", "abc"),
        ("a,b,c\n0,1,2\n3,0,4\n5,6,0\n", "abc"),
        ("a,0,1,2\nb,3,0,4\nc,5,6,0\n", "abc"),
        ('"a" "b" "c"\n"a" 0 1 2\n"b" 3 0 4\n"c" 5 6 0\n', "abc"),
        (",7,8,9\n7,0,1,2\n8,3,0,4\n9,5,6,0\n", "789"),
        ("origin,7,8,9\n7,0,1,2\n8,3,0,4\n9,5,6,0\n", "789"),
        (",a,b,c,Total\na,0,1,2,3\nb,3,0,4,7\nc,5,6,0,11\nTotal,8,7,6,21\n", "abc"),
    ],
)
def test_matrices(saved, content, ids):
    square = read_links(saved(content), weighted=True)
    assert isinstance(square, Square)
    assert square.ids == (ids and list(ids))
    assert square.values.tolist() == [[0, 1, 2], [3, 0, 4], [5, 6, 0]]


@pytest.mark.parametrize(
    "content",
    [
        "01,02,5\n02,01,7\n",
        "n,destination,origin\n5,02,01\n7,01,02\n",
        "County of residence,County of work,sex,2018\n01,02,all,5\n02,01,all,7\n",
    ],
)
def test_links_in_long_form(saved, content):
    links = read_links(saved(content), weighted=True)
    assert isinstance(links, Links)
    assert (links.sources, links.targets) == (["01", "02"], ["02", "01"])
    assert links.weights.tolist() == [5, 7]


def test_links_that_could_be_misread_are_refused(saved):
    with pytest.raises(InputError, match="which columns hold source and target"):
        read_links(saved("20 1 2\n40 1 3\n60 2 3\n80 1 2\n"), weighted=False)
    with pytest.raises(InputError, match="links or a matrix"):
        read_links(saved("1,2,5\n2,3,6\n3,1,7\n"), weighted=True, ids=["1", "2", "3"])
    with pytest.raises(InputError, match="header or data"):
        read_links(saved("von,nach\nann,bob\nbob,cy\n"), weighted=False)


def test_a_large_file_keeps_its_line_numbers(saved):
    rows = "".join(f"n{k},{k}\n" for k in range(60_000))
    with pytest.raises(InputError, match="line 60001"):
        read_values(saved(rows + "last,x\n"))


def test_names_stay_text_in_csv(tmp_path):
    write_csv(tmp_path / "out.csv", ["=a", "b"], [["-1+2", -3.0], ["@x", "+y"]])
    assert (tmp_path / "out.csv").read_text().split() == ["'=a,b", "'-1+2,-3.0", "'@x,'+y"]


PIECES = [
    *',;\t \n\n\n"#%.-0123ab',
    "source",
    "target",
    "Total",
    "1,5",
    "n/a",
    "é",
    "sep=;\n",
    "2018",
]


@given(st.lists(st.sampled_from(PIECES), max_size=40).map("".join) | st.binary(max_size=40))
@settings(max_examples=600)
def test_any_file_gives_a_table_or_an_input_error(saved, content):
    with contextlib.suppress(InputError):
        column = read_values(saved(content))
        assert len(column.values) == len(column.table) > 0
    for weighted in (True, False):
        with contextlib.suppress(InputError):
            assert len(read_links(saved(content), weighted=weighted).table) > 0


@pytest.mark.parametrize("blank", ["", "-"])
def test_a_blank_diagonal_is_refused_where_it_has_a_meaning(tmp_path, blank):
    path = tmp_path / "ties.csv"
    path.write_text(f"age,a,b\na,3,1\nb,2,{blank}\n")
    with pytest.raises(km.InputError, match=r"ties\.csv, line 3: the diagonal of contacts"):
        km.Groups([10, 20], path)
    km.Patches([10, 20], migration=path)


def test_a_matrix_market_file_is_not_taken_for_links(tmp_path):
    path = tmp_path / "ties.txt"
    path.write_text("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 2 5\n2 1 5\n")
    with pytest.raises(km.InputError, match="Matrix Market format"):
        km.Groups([10, 20], path)
