"""Whatever a mechanism file and the cells hold, an output has the device's own ids and rows."""

import csv
import json
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import privsample_ppl as ps
from privsample_ppl.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::privsample_ppl.ClientWarning")

NAMES = ["number", "income", "pulse"]
GROUPS = ["patient", "patient", "visit"]
DIARY = pd.DataFrame({"steps": range(7), "sleep": range(7)})
TEXTS = ["(withheld)", "(kg)", "pulse", "number", "pulse;income", "a,b", "a\nb", "NA", "Total", " "]
CELLS = st.one_of(st.none(), st.integers(0, 2020), st.sampled_from([0.5, "2024-02-01", *TEXTS]))
ODD_NAMES = ["patient", "patient income", "Number", "income,pulse", "Ward 3", "steps", "sleep", "7"]
REFUSALS = re.compile(
    "there is no column|are both called|cannot be both|expected a (number|date)|"
    r"a summary|all have a table|--header-row|quotation marks|without rows"
)
PUBLIC = {
    "number": np.linspace(0, 9, 40),
    "category": ["a", "b"] * 20,
    "boolean": ["no", "yes"] * 20,
    "date": pd.date_range("2024-01-01", periods=40),
}


@dataclass(frozen=True)
class Device:
    """What two private tables share: their layout, their ids and their owner's flags."""

    names: list
    has_groups: bool
    has_title: bool
    has_diary: bool
    client_column: str | None
    row_per_client: bool
    ids: list

    def table(self, rows):
        frame = pd.DataFrame(list(rows), columns=self.names, dtype=object)
        if self.client_column:
            frame["number"] = self.ids
        if self.has_groups:
            frame.columns = pd.MultiIndex.from_arrays([GROUPS, NAMES])
        return frame

    @property
    def expected(self):
        """The ids, and the number of rows."""
        if self.client_column:
            return sorted(map(str, set(self.ids))), len(set(self.ids))
        return None, len(self.ids) if self.row_per_client else 1


@st.composite
def devices(draw, has_levels):
    clients = draw(st.sampled_from(["by id" if has_levels else "by row", "by row", "by id", "one"]))
    has_groups = has_levels and draw(st.integers(0, 2)) < 2
    width = 3 if has_groups or clients == "by id" else draw(st.integers(1, 3))
    id_name = draw(st.sampled_from(["patient", "number"])) if has_groups else "number"
    return Device(
        names=NAMES[-width:],
        has_groups=has_groups,
        has_title=width > 1 and draw(st.booleans()),
        has_diary=draw(st.integers(0, 3)) == 3,
        client_column=id_name if clients == "by id" else None,
        row_per_client=clients == "by row",
        ids=draw(st.lists(st.integers(1, 4), min_size=2, max_size=4)),
    )


def private_rows(device):
    width, length = len(device.names), len(device.ids)
    numbers = st.lists(st.integers(5, 99), min_size=width, max_size=width)
    anything = st.lists(CELLS, min_size=width, max_size=width)
    remark = st.sampled_from(TEXTS[:3]).map(lambda text: [None] * (width - 1) + [text])
    row = st.one_of(numbers, st.just([None] * width), remark, anything)
    # The first and last rows are those that a reader may take for a header, or for no row.
    return st.tuples(remark | row, numbers | row, *[row] * (length - 2))


def as_csv(frame, device, folder):
    with (folder / "rows.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["Ward 3"]] * device.has_title + [frame.columns, *frame.values])
    return folder / "rows.csv"


def as_workbook(frame, device, folder):
    with pd.ExcelWriter(folder / "rows.xlsx", engine="openpyxl") as book:
        frame.to_excel(book, sheet_name="answers", index=False, startrow=int(device.has_title))
        if device.has_title:
            book.sheets["answers"]["A1"] = "Ward 3"
        if device.has_diary:
            DIARY.to_excel(book, sheet_name="diary", index=False)
    return folder / "rows.xlsx"


def as_parquet(frame, device, folder):
    frame.astype("string").to_parquet(folder / "rows.parquet")
    return folder / "rows.parquet"


def as_frame(frame, device, folder):
    return frame.infer_objects()


@pytest.fixture(scope="module")
def templates():
    """For each kind, the text of a mechanism file with one column of that kind."""
    return {
        kind: ps.tables.fit({"x": cells}, ps.PureLDP(0.1), columns=["x"]).to_json()
        for kind, cells in PUBLIC.items()
    }


@st.composite
def mechanism_files(draw, templates, device):
    kind = draw(st.sampled_from(["category", "category", *templates]))
    file = json.loads(templates[kind]) | {"model": None}
    (column,) = file["columns"]
    likely = [*device.names[::-1], *(DIARY if device.has_diary else ())]
    column["name"] = draw(st.sampled_from(likely * 10 + ODD_NAMES))
    if kind == "category":
        column["levels"] = draw(st.permutations(TEXTS[:6]))[:2]
    return json.dumps(file)


def outline(mechanism, source, device):
    """What an output shows besides its released values. None if the table is refused."""
    flags = {"client_column": device.client_column, "row_per_client": device.row_per_client}
    try:
        table = mechanism.release(source, insecure_seed=0, **flags).table
    except ValueError as error:
        if not REFUSALS.search(str(error)):
            raise
        return None
    ids = table[device.client_column].tolist() if device.client_column else None
    return ids, len(table), list(table.dtypes.items())


@pytest.mark.parametrize("save", [as_csv, as_workbook, as_parquet, as_frame])
def test_ids_rows_and_types_follow_neither_cells_nor_the_mechanism(save, templates, tmp_path):
    seen = Counter()

    @settings(max_examples=25 if save is as_workbook else 40)
    @given(st.data())
    def check(data):
        device = data.draw(devices(has_levels=save in (as_parquet, as_frame)))
        mechanisms = []
        for _ in range(2):
            (tmp_path / "file.json").write_text(data.draw(mechanism_files(templates, device)))
            mechanisms.append(ps.tables.load(tmp_path / "file.json"))
        outlines = [[], []]
        for _ in range(2):
            source = save(device.table(data.draw(private_rows(device))), device, tmp_path)
            for own, mechanism in zip(outlines, mechanisms, strict=True):
                own.extend(filter(None, [outline(mechanism, source, device)]))
        for own in outlines:
            assert own[:1] * len(own) == own
            for ids, num_rows, _ in own:
                assert (ids and list(map(str, ids)), num_rows) == device.expected
        seen["two tables"] += any(len(own) == 2 for own in outlines)
        seen["two mechanisms"] += all(outlines)

    check()
    assert min(seen.values()) >= 3, seen


def test_the_command_writes_nothing_until_the_owner_settles_a_doubt(templates, file, capsys):
    rows, mechanism = file("x\nx;y\na;b\nb;a\n"), file(templates["category"], "file.json")
    output = rows.with_name("out.csv")
    command = [
        "release",
        rows,
        "--mechanism-file",
        mechanism,
        "--row-per-client",
        "--output",
        output,
    ]
    assert main(list(map(str, command))) == 2
    assert "--header-row" in capsys.readouterr().err
    assert not output.exists()
    for flag, num_rows in ("1", 3), ("2-3", 1):
        assert main([*map(str, command), "--header-row", flag]) == 0
        assert len(pd.read_csv(output)) == num_rows
