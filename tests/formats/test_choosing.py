"""Tables as R and agencies publish them: row numbers, many countries, a column for each sex."""

import gzip
import io
import zipfile

import pytest

from kermack import InputError
from kermack.formats.tables import read_links, read_values

CENSUS = """country,year,age,men,women
Italy,2020,0-17,5,4
ITALY,2020,18+,24,26
Italy,2010,0-17,6,5
Italy,2010,18+,23,25
Côte d'Ivoire,2020,0-17,7,7
"""


@pytest.mark.parametrize(
    ("header", "first", "ids"),
    [
        ('"","V1","V2","V3"', 1, None),
        ('"","[0,5)","[5,18)","18+"', 1, ["[0,5)", "[5,18)", "18+"]),
        (",a,b,c", 0, ["a", "b", "c"]),
        (",0,1,2", 1, ["0", "1", "2"]),
    ],
)
def test_a_matrix_with_row_numbers(saved, header, first, ids):
    rows = [f'"{k + first}",{k}.5,2,3' for k in range(3)]
    found = read_links(saved("\n".join([header, *rows])), weighted=True)
    assert found.ids == ids
    assert found.values.tolist() == [[0.5, 2, 3], [1.5, 2, 3], [2.5, 2, 3]]


def test_row_numbers_do_not_stand_in_for_a_missing_column(saved):
    with pytest.raises(InputError, match="3 rows and 2 columns"):
        read_links(saved('"","V1","V2"\n"1",5,6\n"2",7,8\n"3",9,4'), weighted=True)


def test_links_and_values_with_row_numbers(saved):
    links = read_links(saved('"","from","to","n"\n"1",7,8,5\n"2",8,9,6\n"3",9,7,2'), weighted=True)
    assert (links.sources, links.weights.tolist()) == (["7", "8", "9"], [5, 6, 2])
    column = read_values(saved('"","town","n"\n"1","a",5\n"2","b",6'))
    assert (column.ids, column.values.tolist()) == (["a", "b"], [5, 6])


def test_rows_are_chosen_and_columns_added(saved):
    options = {"rows": {"Country": "italy", "year": 2020}, "value": ["men", "women"]}
    found = read_values(saved(CENSUS, **options))
    assert (found.ids, found.values.tolist()) == (["0-17", "18+"], [9, 50])
    assert found.table.where(1).line == 3
    assert "2 of 5 rows" in found.table.notes[0]
    either = {"rows": {"age": "0-17", "year": [2020, 2010]}, "id": "men", "value": 5}
    assert read_values(saved(CENSUS, **either)).values.tolist() == [4, 5, 7]


def test_one_row_of_a_wide_table_has_its_names_in_the_header(saved):
    wide = "country,code,0-17,18+\nItaly,380,9,50\nPeru,604,10,23\n"
    found = read_values(saved(wide, rows={"code": 604}))
    assert (found.ids, found.values.tolist()) == (["0-17", "18+"], [10, 23])
    found = read_values(saved(wide, rows={"country": "Italy"}, columns=["0-17", "18+"]))
    assert found.values.tolist() == [9, 50]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rows": {"country": "Itlay"}}, "(?i)Did you mean 'Italy'"),
        ({"rows": {"nation": "Italy"}}, "names no column"),
        ({"rows": "Italy"}, "rows = { country"),
        ({"rows": {"country": "Italy", "year": 2020}}, "To add columns up"),
        ({"rows": {"country": "Italy"}, "id": "age", "value": "men"}, "duplicate id"),
        ({"value": ["men", "men"]}, "twice"),
        ({"columns": ["men", "women"]}, "needs one row"),
    ],
)
def test_bad_choices_are_refused(saved, options, words):
    with pytest.raises(InputError, match=words):
        read_values(saved(CENSUS, **options))


def test_a_file_of_another_kind_is_named(saved):
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as packed:
        packed.writestr("sizes.csv", CENSUS)
    for content, kind in (
        (b"%PDF-1.7\n1 0 obj", "PDF"),
        (b"PAR1\x15\x04", "Parquet"),
        (gzip.compress(b"X\n\0\0\0\x03\0"), "R data"),
        (b"\n<!DOCTYPE html>\n<html>", "web page"),
        (archive.getvalue(), "zip archive"),
    ):
        with pytest.raises(InputError, match=kind):
            read_values(saved(content))
