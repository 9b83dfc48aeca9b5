"""Headers of two rows, and headers above text."""

import pytest

import privsample_ppl as ps
from privsample_ppl.tables.values import ColumnType
from tests.tables.two_steps import Reader

ROWS = "p1,4000,1.5\np2,950,2\n"


@pytest.mark.filterwarnings("ignore:.*for a part of the header")
@pytest.mark.parametrize(
    "header",
    [
        ",Daily,\nid,steps,dose\n",
        "id,steps,dose\n,count,mg\n",
        "id,steps,dose\n-,,(mg)\n",
        "id,steps,dose\n,-,-\n",
        "id,Daily,\n,steps,dose\n",
        "id,Daily,Daily\n,steps,dose\n",
        ",Daily,Daily\n,steps,dose\nid,,\n",
    ],
)
def test_two_rows(file, header):
    path = file(header + ROWS)
    for table in (Reader("id").private(path, ["steps", "dose"]), Reader("id").public(path)):
        assert (table.columns, table.clients) == (("steps", "dose"), ("p1", "p2"))
        assert table.values.tolist() == [[4000, 1.5], [950, 2]]


def test_a_group_tells_columns_of_one_name_apart(file):
    path = file(f",left,right\nid,grip,grip\n{ROWS}")
    assert Reader("id").public(path).columns == ("left grip", "right grip")
    assert Reader("id").private(path, ["right_grip"]).values.tolist() == [[1.5], [2]]


def test_a_row_of_units_is_never_passed_over_in_silence(file):
    with pytest.warns(ps.ClientWarning, match="took the row 'count', 'mg' for a part of"):
        table = Reader().private(file("steps,dose\ncount,mg\n950,2\n"), ["steps", "dose"])
    assert table.values.tolist() == [[950, 2]]


def test_a_row_of_labels_without_an_id_is_no_header(file):
    with pytest.raises(ValueError, match=r"row 2.*id is missing"):
        Reader("id").private_cells(file("id,job\n,cook\np2,vet\n"), {"job": ColumnType("label")})


@pytest.mark.parametrize("top", ["", "Staff list\n\n", "Staff list,,\n"])
def test_a_table_of_text_alone(file, top):
    path = file(f"{top}job,town,shift\ncook,Ely,late\nvet,Rye,early\n")
    table = Reader().public_cells(path, all_columns=True)
    assert (table.columns, len(table.values)) == (("job", "town", "shift"), 2)


def test_a_name_may_look_like_a_duration(file):
    assert Reader().public(file("start,1h,24h\n1,2,3\n")).columns == ("start", "1h", "24h")


def test_numbers_without_a_header_are_refused(file):
    with pytest.raises(ValueError, match="no header"):
        Reader().public(file("1,2,3\n4,5,6\n7,8,9\n"))
