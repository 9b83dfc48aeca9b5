"""Headers of two rows, and headers above text."""

import pandas as pd
import pytest

import privsample_ppl as ps
from privsample_ppl.tables.reading import Options, read_private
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


@pytest.mark.parametrize(
    "titles",
    ["Ward 3\n", "Site,North\n", "Exported:,2024-01-31,\nVersion:,2,\n,,\n", "May\n\n2024\n"],
)
@pytest.mark.parametrize("header", ["town,steps,dose", "town,2019,2020"])
def test_titles_are_passed_over_without_any_names(file, titles, header):
    table = read_private(file(f"{titles}{header}\n{ROWS}"), Options(row_per_client=True))
    assert (table.sheet.header, table.num_clients) == (header.split(","), 2)


@pytest.mark.parametrize("first", [",(withheld)", "(count),(mg)"])
def test_no_cell_makes_a_clients_row_a_part_of_the_header(file, first):
    path = file(f"steps,dose\n{first}\n950,2\n")
    with pytest.warns(ps.ClientWarning, match="for a client.*--header-row 1-2.*do not pass it on"):
        assert read_private(path, Options(row_per_client=True)).num_clients == 2
    assert read_private(path, Options(row_per_client=True, header_row=(1, 2))).num_clients == 1


@pytest.mark.parametrize("name", ["NA", "Nan"])
def test_a_real_id_that_looks_like_a_gap_keeps_its_row(file, name):
    path = file(f"id,steps\n{name},withheld\np2,950\n")
    assert read_private(path, Options("id", keep_text=["NA"])).ids == (name, "p2")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("note\nnote;b\nx;y\n", {"row_per_client": True}),
        ("id,x\np1,1\n\nid,x,y\np2,1,2\n", {"client_column": "id"}),
    ],
)
def test_two_rows_that_could_be_the_header_are_refused(file, text, options):
    with pytest.raises(ValueError, match=r"either could be the header.*--header-row"):
        read_private(file(text), Options(**options))


def test_the_header_row_can_be_named(file):
    by_row = {"row_per_client": True}
    assert (
        read_private(file("note\nnote;b\nx;y\n"), Options(header_row=1, **by_row)).num_clients == 2
    )
    path = file('A "stray,wide,title,line\n' * 120 + f"id,Daily,\n,steps,dose\n,a,b\n{ROWS}")
    table = read_private(path, Options("id", header_row=(121, 123)))
    assert (table.sheet.header, table.ids) == (["id", "steps", "dose"], ("p1", "p2"))
    with pytest.raises(ValueError, match="no header in row 500"):
        read_private(path, Options(header_row=500))


@pytest.mark.parametrize("value", [0, "2", (2, 1), (1, 2, 3), (), (1, 99), True])
def test_a_bad_header_row_is_refused(value):
    with pytest.raises((TypeError, ValueError), match="Expected header_row"):
        Options(header_row=value)


def test_a_level_that_two_columns_share_is_no_id():
    header = pd.MultiIndex.from_tuples([("patient", "number"), ("patient", "income")])
    frame = pd.DataFrame([[1, 48213], [2, 9120]], columns=header)
    with pytest.raises(ValueError, match=r"both called 'patient'.*name both"):
        read_private(frame, Options("patient"))
    reader = Reader("patient number")
    assert reader.private(frame, ["income"]).clients == (1, 2)
    for name in ("number", "Patient_Number", "('patient', 'number')"):
        with pytest.raises(ValueError, match="both the client column"):
            reader.private(frame, [name])


def test_a_wide_row_that_holds_the_name_of_the_ids_does_not_move_them(file):
    path = file("id,diagnosis,pulse,\na,id,,x\nb,gout,71,\nc,asthma,72,\n")
    with pytest.raises(ValueError, match="either could be the header"):
        read_private(path, Options("id"))


@pytest.mark.parametrize("first", [",,absent", "Ann,Leeds,late"])
@pytest.mark.parametrize("last", ["72,90,", "72,90,left"])
def test_a_remark_in_a_column_without_a_name_costs_no_client_its_row(file, first, last):
    with pytest.raises(ValueError, match=r"expected 2 cells|no column 'pulse'"):
        Reader(row_per_client=True).private(file(f"pulse,steps,\n{first}\n{last}\n"), ["pulse"])


@pytest.mark.filterwarnings("ignore::privsample_ppl.ClientWarning")
def test_the_error_for_a_row_of_units_gives_the_flag(file):
    with pytest.raises(ValueError, match=r"expected a number.*--header-row 2-3"):
        Reader(row_per_client=True).private(file("Ward\nx,y\n(kg),(n)\n1,2\n"), ["x"])
