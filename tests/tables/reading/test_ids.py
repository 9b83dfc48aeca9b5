"""No client is made up, lost or merged with another."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from privsample_ppl.tables.reading import Options, read_private
from privsample_ppl.tables.values import ColumnType
from tests.tables.two_steps import Reader


def clients(*ids, **options):
    return Reader("id", **options).private({"id": list(ids), "x": 1}, ["x"]).clients


@pytest.mark.parametrize(
    "label",
    [
        "p1 Average",
        "Grand Average",
        "p1 Max",
        "Grand Count",
        "Sum of p1",
        "Total: p1",
        "p1_total",
        "Ward 3 Total",
        "p1 Ergebnis",
        "Total général",
        "合计",
    ],
)
def test_a_summary_is_refused(label):
    with pytest.raises(ValueError, match=r"row 2.*looks like a summary.*--keep-text"):
        clients("p1", label)


def test_names_that_resemble_summaries_or_gaps_are_clients():
    names = ("Max", "Li Min", "Nan", "Total Energies", "Summer", "1e5")
    assert set(clients(*names)) == set(names)


@pytest.mark.parametrize("label", ["NULL", "\\N", "#N/A", "NA", "nan", "None", "#REF!", "-", '"'])
def test_a_marker_for_no_id_is_refused_unless_it_is_kept(label):
    with pytest.raises(ValueError, match=r"row 2.*id is missing.*--keep-text"):
        clients("p1", label)
    assert label in clients("p1", label, keep_text=[label])


def test_runs_of_digits_are_sorted_by_value():
    ordered = ("0", "007", "7", "10", "p", "p2", "p2a", "p10", "p 1", "q")
    assert clients(*reversed(ordered)) == ordered


def test_long_ids_stay_exact_or_are_refused():
    long = [10**17 + 1, 10**17 + 2, 10**30]
    assert clients(*map(Decimal, long)) == clients(*long) == tuple(long)
    assert clients(Decimal("100.00"), Decimal("100")) == (100,)
    for rounded in ([1e17], [np.float32(2**24)], ["1.23457E+17"], ["a", 1e17]):
        with pytest.raises(ValueError, match="clients may have merged"):
            clients(*rounded)


@pytest.mark.parametrize("client_column", [["site", "id"], ("site", "id"), "site,id"])
def test_an_id_of_several_columns(file, client_column):
    path = file("Title,,\nid,x,site\n10,1,b\n1,2,a1\n2,3,b\n11,4,a\n10,5,b\n")
    table = Reader(client_column).private(path, ["x"])
    assert table.clients == (("a", "11"), ("a1", "1"), ("b", "2"), ("b", "10"))
    assert [group.ravel().tolist() for group in table.groups] == [[4], [2], [3], [1, 5]]
    cells = read_private(path, Options(client_column))
    assert cells.id_cells(1) == {"site": ["a", "a1", "b", "b"], "id": ["11", "1", "2", "10"]}


def test_the_columns_of_an_id_are_all_needed_and_a_name_may_hold_a_comma():
    with pytest.raises(ValueError, match="no column 'site'"):
        Reader(["site", "id"]).public({"id": [1], "x": [2]})
    assert Reader("last,first").private({"last,first": ["a"], "x": [2]}, ["x"]).clients == ("a",)
    assert Reader([2, 0]).private([[1, 5.5, 2]], ["x"]).clients == ((2, 1),)


def test_no_feature_of_an_array_takes_the_name_of_its_client_column():
    with pytest.raises(ValueError, match="both the client column"):
        Reader(0).private([[1, 48213, 70]], ["pulse", "0"])


def test_each_row_is_a_client_even_if_all_its_cells_are_missing(file):
    reader, types = Reader(row_per_client=True), dict.fromkeys("xy", ColumnType())
    path = file("x,y\n3,4\n,\n\n1,\n")
    for source in (path, pd.read_csv(path)):
        table = reader.private_cells(source, types)
        assert (table.clients, table.counts.tolist()) == (None, [1, 1, 1])
        np.testing.assert_array_equal(table.values[:, 0], [3, np.nan, 1])
    with pytest.raises(ValueError, match=r"row 3.*looks like a summary"):
        reader.private_cells(file("name,x,y\nAda,1,2\nTotal,1,2\n"), types)
    with pytest.raises(ValueError, match="got both"):
        Reader("id", row_per_client=True)


@pytest.mark.parametrize(
    "rows",
    [
        'p1,1,"\np2,2,"\n',
        'p1,1,"\r\np2,2,ok\r\n\r\np3,,"\r\n',
        'p1,1,"tall\np2,$2,6 ft 2"\n',
    ],
)
def test_stray_quotation_marks_swallow_no_client(file, rows):
    with pytest.raises(ValueError, match="row 2: quotation marks"):
        Reader("id").private(file(f"id,x,note\n{rows}"), ["x"])


def test_a_note_may_have_several_lines(file):
    path = file('id,x,note\np1,1,"High Street\nLeeds, Yorkshire, UK"\np2,2,"a\nb"\n')
    assert Reader("id").private(path, ["x"]).clients == ("p1", "p2")


@pytest.mark.parametrize("names", [["x"], ["rating"], ["x", "rating"]])
@pytest.mark.parametrize("labels", [("north",), ("north", "Total")])
def test_no_features_or_levels_let_a_summary_row_pass(file, names, labels):
    path = file("rating,x\nnorth,1\nsouth,2\nTotal,3\n")
    types = dict.fromkeys(names, ColumnType("label", labels))
    for source in (path, pd.read_csv(path)):
        with pytest.raises(ValueError, match="'Total' looks like a summary"):
            Reader(row_per_client=True).private_cells(source, types)


def test_ratings_that_look_like_summaries_are_kept_as_the_message_says(file):
    levels = ("above average", "average", "good")
    path, types = file("\n".join(["rating", *levels])), {"rating": ColumnType("label", levels)}
    with pytest.raises(ValueError, match="add --keep-text 'above average' --keep-text 'average' "):
        Reader(row_per_client=True).private_cells(path, types)
    table = Reader(row_per_client=True, keep_text=levels[:2]).private_cells(path, types)
    assert table.values.ravel().tolist() == [0, 1, 2]


def test_text_among_the_numbers_does_not_hide_a_swallowed_row(file):
    path = file('pulse,age,note\n70,4,"\n71,n.k.,"\n72,6,x\n')
    with pytest.raises(ValueError, match="row 2: quotation marks"):
        read_private(path, Options(row_per_client=True))


def test_binary_ids_stay_apart():
    assert len(clients(b"\x01", b"\x01 ", b"\t\x01", b"\xff")) == 4
