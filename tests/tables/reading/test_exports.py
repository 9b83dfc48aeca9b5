"""The headers of Qualtrics and SurveyMonkey, and respondents who imitate them."""

import csv
import io
import itertools
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

from privsample_ppl.tables.reading import Options, read_private, read_public
from privsample_ppl.tables.reading.layout.names import name_key
from privsample_ppl.tables.values import ColumnType
from tests.tables.two_steps import Reader

BY_ROW = Options(row_per_client=True)


def imports(width):
    return [json.dumps({"ImportId": f"QID{n}", "timeZone": "Z"}) for n in range(width)]


NAMES = ["StartDate", "EndDate", "ResponseId", "Q1", "Q2"]
QUESTIONS = ["Start Date", "End Date", "Response ID", "Your age;\nin years?", "Tea, or coffee?"]
GERMAN = ["Anfangsdatum", "Enddatum", "Antwort-ID", *QUESTIONS[3:]]
ANSWERS = [
    ["2024-03-01 10:00:00", "2024-03-01 10:05:00", f"R_{id_}", age, drink]
    for id_, age, drink in [("a", "31", "Tea"), ("b", "", "Coffee"), ("c", "58", "Tea")]
]
LEGACY = [
    ["V1", "V2", "V3", "V4", "V5", "Q1", "Q2", ""],
    ["ResponseID", "ResponseSet", "Name", "Status", "Finished", *QUESTIONS[3:], ""],
    *([row[2], "Default", "Anonymous", "0", "1", *row[3:], ""] for row in ANSWERS),
]
MONKEY = [
    ["Respondent ID", "Collector ID", "Your age?", "Drink", "", "Cook with", "", ""],
    ["", "", "Open-Ended Response", "Response", "Other", "Oven", "2", "Other"],
    ["101", "7", "31", "Tea", "", "Oven", "", "Fire"],
    ["102", "7", "", "", "Mate", "", "2", ""],
    ["103", "7", "58", "Tea", "", "", "", ""],
]
MONKEY_NAMES = [
    *MONKEY[0][:4],
    "Drink - Other",
    "Cook with - Oven",
    "Cook with - 2",
    "Cook with - Other",
]
# The rows, the columns' names, the client column, and the column of ages.
EXPORTS = {
    "qualtrics": ([NAMES, QUESTIONS, imports(5), *ANSWERS], NAMES, "ResponseId", "Q1"),
    "two rows": ([NAMES, GERMAN, *ANSWERS], NAMES, "ResponseId", "Q1"),
    "no questions": ([NAMES, imports(5), *ANSWERS], NAMES, "ResponseId", "Q1"),
    "cleaned": ([NAMES, *ANSWERS], NAMES, "ResponseId", "Q1"),
    "legacy": (LEGACY, [*LEGACY[1][:5], "Q1", "Q2"], "ResponseID", "Q1"),
    "monkey": (MONKEY, MONKEY_NAMES, "Respondent ID", "Your age?"),
}


@pytest.fixture
def save(file):
    def write(rows, form="csv"):
        if form == "xlsx":
            book, content = openpyxl.Workbook(), io.BytesIO()
            for row in rows:
                book.active.append([cell or None for cell in row])
            book.save(content)
            return file(content.getvalue(), "rows.xlsx")
        text = io.StringIO()
        csv.writer(text, delimiter="\t" if form == "tsv" else ",").writerows(rows)
        return file(text.getvalue().encode("utf-16" if form == "tsv" else "utf-8"))

    return write


@pytest.mark.parametrize("form", ["csv", "tsv", "xlsx"])
@pytest.mark.parametrize("kind", EXPORTS)
def test_an_export_has_the_same_names_however_it_is_read(save, kind, form):
    rows, names, id_name, age = EXPORTS[kind]
    path = save(rows, form)
    for table in (
        read_public(path, BY_ROW),
        read_public(path, Options(id_name), [age]),
        read_private(path, BY_ROW),
        read_private(path, Options(id_name)),
        read_private(path, Options(row_per_client=True, header_row=(1, len(rows) - 3))),
    ):
        assert (table.sheet.header, table.num_clients) == (names, 3)
    alone = save(rows[:-2], form)
    for reader in (Reader(), Reader(row_per_client=True), Reader(id_name)):
        assert reader.private_cells(alone, {age: ColumnType()}).values.tolist() == [[31]]


@pytest.mark.parametrize("kind", ["qualtrics", "two rows", "cleaned", "monkey"])
def test_an_export_that_pandas_has_read(save, kind):
    rows, names, _, age = EXPORTS[kind]
    frame = pd.read_csv(save(rows))
    assert read_private(frame, BY_ROW).sheet.header == names
    ages = Reader(row_per_client=True).private_cells(frame, {age: ColumnType()}).values
    assert np.array_equal(ages[:, 0], [31, np.nan, 58], equal_nan=True)


@pytest.mark.parametrize("kind", EXPORTS)
def test_empty_lines_among_the_rows_of_the_header(save, kind):
    rows, names, _, _ = EXPORTS[kind]
    table = read_private(save([each for row in rows for each in (row, [])]), BY_ROW)
    assert (table.sheet.header, table.num_clients) == (names, 3)


def test_a_question_describes_its_column_and_finds_it(save):
    sheet = read_public(save(EXPORTS["qualtrics"][0]), BY_ROW).sheet
    assert sheet.columns[3].codebook.question == "Your age; in years?"
    assert sheet.find("tea, or coffee?") == sheet.find("Q2: Tea, or coffee?") == 4


@pytest.mark.parametrize("kind", ["two rows", "cleaned", "legacy"])
def test_no_answer_adds_a_row_to_the_header_of_qualtrics(save, kind):
    rows = EXPORTS[kind][0]
    first = len(rows[0]) - 2 - (kind == "legacy")
    for answers in itertools.product([imports(2), QUESTIONS[3:], ["Response"] * 2], repeat=2):
        pairs = zip(rows[-3:-1], answers, strict=True)
        typed = [[*row[:first], *own, *row[first + 2 :]] for row, own in pairs]
        assert read_private(save([*rows[:-3], *typed, rows[-1]]), BY_ROW).num_clients == 3


def test_an_id_keeps_a_respondent_who_imitates_surveymonkey(save):
    rows = [["Respondent ID", "Why?", "How?"], ["1", "Response", "Response"], ["2", "a", "b"]]
    for options in (BY_ROW, Options("Respondent ID")):
        assert read_private(save(rows), options).num_clients == 2


BARE = {
    "qualtrics": (
        [["Q1", "Q2"], ["Age?", "Drink?"], imports(2), ["31", "Tea"], ["58", "Tea"]],
        ["Q1: Age?", "Q2: Drink?"],
    ),
    "monkey": (
        [["Age?", "Use", ""], ["Response", "Oven", "Hob"], ["31", "", "Hob"], ["58", "Oven", ""]],
        ["Age? - Response", "Use - Oven", "Use - Hob"],
    ),
}


@pytest.mark.parametrize("kind", BARE)
def test_an_export_without_the_tools_columns_has_long_names(save, kind):
    rows, names = BARE[kind]
    path, short = save(rows), rows[0][0]
    for table in (read_public(path, BY_ROW), read_private(path, BY_ROW)):
        assert (table.sheet.header, table.num_clients) == (names, 2)
    assert Reader().public(path, [short]).columns == (names[0],)
    with pytest.raises(ValueError, match=f"no column.*--header-row 1-{len(rows) - 2}"):
        Reader(row_per_client=True).private(path, [short])
    stated = Reader(row_per_client=True, header_row=(1, len(rows) - 2))
    for reader, name in itertools.product([stated, Reader()], [short, names[0]]):
        assert reader.private(path, [name]).values.tolist() == [[31], [58]]


@pytest.mark.filterwarnings("ignore::privsample_ppl.ClientWarning")
@pytest.mark.parametrize(
    "names", [["Q1", "Q2"], ["Why?", "Why? - Response"], ["a", "a: Response"], ["a: b", "a"]]
)
def test_no_name_finds_a_column_under_two_numbers_of_clients(save, names):
    typed = [["x", "y"], ["Response"] * 2, ["Response", "b - Response"], imports(2)]
    counts = {}
    for first, second in itertools.product(typed, repeat=2):
        try:
            table = read_private(save([names, first, second, ["1", "2"]]), BY_ROW)
        except ValueError as error:
            assert "--header-row" in str(error)  # noqa: PT017
            continue
        for column in table.sheet.columns:
            for name in filter(None, (*column.spellings, *column.short_names)):
                counts.setdefault(name_key(name), set()).add(table.num_clients)
    assert counts[name_key(names[0])] == {3}
    assert all(len(each) == 1 for each in counts.values()), counts


@pytest.mark.parametrize(
    "text",
    [
        "event,side\nResponse,left\nStimulus,right\n",
        "What came next?,side\nResponse,left\nResponse,right\n",
        "What came next?,delay\nResponse,12\nStimulus,30\n",
        "Results so far\nResponse,side\nyes,left\nno,right\n",
        "ResponseId,side\nann,left\nbob,right\n",
        "Respondent ID,Collector ID,side\n,,left\n,,right\n",
    ],
)
def test_a_plain_table_is_not_taken_for_an_export(file, text):
    assert read_private(file(text), BY_ROW).num_clients == 2
    assert read_public(file(text), BY_ROW).num_clients == 2


def test_columns_of_one_name_are_numbered(file):
    path = file("Other,age,Other,Other (2)\n1,30,2,3\n")
    assert Reader().public(path).columns == ("Other (1)", "age", "Other (3)", "Other (2)")
    assert Reader().private(path, ["other (3)", "Other (1)"]).values.tolist() == [[2, 1]]
    with pytest.raises(ValueError, match=r"both called 'Other'.*'Other \(1\)'"):
        Reader().private(path, ["Other"])
