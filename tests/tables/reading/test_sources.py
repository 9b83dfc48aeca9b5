"""One table, in each container that it may come in."""

import bz2
import collections
import gzip
import io
import json
import lzma
import subprocess
import sys

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from privsample_ppl.tables.reading import Options, formats, limits, read_private
from privsample_ppl.tables.reading.formats.frames import frame_sheet
from tests.tables.two_steps import Reader

TEXT = b"dose,id,steps\n1.5,007,4000\n2.5,7,9000\n"
FRAME = pd.read_csv(io.BytesIO(TEXT), dtype={"id": str})
COLUMNS = FRAME.to_dict("list")
Record = collections.namedtuple("Record", list(FRAME))


def assert_read(source):
    table = Reader("id").private(source, ["steps", "dose"])
    assert table.clients == ("007", "7")
    assert table.values.tolist() == [[4000, 1.5], [9000, 2.5]]


@pytest.mark.parametrize(
    "source",
    [
        pl.DataFrame(COLUMNS),
        pl.LazyFrame(COLUMNS),
        pa.table(COLUMNS),
        pa.record_batch(COLUMNS),
        FRAME.convert_dtypes(),
        FRAME.convert_dtypes(dtype_backend="pyarrow"),
        FRAME.set_axis(pd.MultiIndex.from_product([["day"], FRAME.columns]), axis=1),
        FRAME.to_dict("records"),
        [Record(*row) for row in FRAME.to_numpy()],
    ],
    ids=lambda source: type(source).__name__,
)
def test_columns_are_matched_by_name(source):
    assert_read(source)


def test_other_libraries_keep_gaps_long_numbers_and_the_order_of_levels():
    cells = {"id": [2**60 + 1, 2**60], "x": [None, 2], "size": ["large", "small"]}
    sizes = ["small", "large"]
    arrow = pa.table(cells | {"size": pa.DictionaryArray.from_arrays([1, 0], sizes, ordered=True)})
    polars = pl.DataFrame(cells, schema_overrides={"size": pl.Enum(sizes)})
    for source in (arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype), polars):
        table = Reader("id").public_cells(source, all_columns=True)
        assert table.clients == (2**60, 2**60 + 1)
        assert (table.types[1].labels, table.types[1].is_ordered) == (("small", "large"), True)
        assert str(table.values.tolist()) == "[[2.0, 0.0], [nan, 1.0]]"


@pytest.mark.parametrize("library", [gzip, bz2, lzma])
def test_compressed_files(file, library, monkeypatch):
    assert_read(file(library.compress(TEXT), "rows.csv.packed"))
    with pytest.raises(ValueError, match=r"rows\.csv cannot be unpacked"):
        assert_read(file(library.compress(TEXT)[:-9]))
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="limit of 1,000 bytes"):
        assert_read(file(library.compress(TEXT * 100)))


@pytest.mark.parametrize(
    "content", [TEXT, gzip.compress(TEXT), FRAME.to_parquet()], ids=["text", "gzip", "Parquet"]
)
def test_standard_input(content, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert_read("-")


def test_a_folder_of_parquet_parts(tmp_path):
    FRAME[:1].convert_dtypes(dtype_backend="pyarrow").to_parquet(tmp_path / "part-0.parquet")
    FRAME.iloc[1:, ::-1].to_parquet(tmp_path / "part-1.parquet")
    (tmp_path / "_SUCCESS").touch()
    assert_read(tmp_path)
    FRAME[["id", "dose"]].to_parquet(tmp_path / "part-2.parquet")
    with pytest.raises(ValueError, match=r"part-2\.parquet has 'steps'"):
        assert_read(tmp_path)
    (tmp_path / "more.csv").touch()
    with pytest.raises(ValueError, match=r"Parquet parts alone.*more\.csv"):
        assert_read(tmp_path)


def test_ids_in_the_names_of_folders_stay_text(tmp_path):
    FRAME.to_parquet(tmp_path, partition_cols=["id"])
    assert_read(tmp_path)


def test_reading_imports_nothing_heavy(file):
    code = (
        "import sys; from privsample_ppl.tables import reading, values; "
        "values.public_numbers(sys.argv[1], reading.Options('id')); "
        "assert not {'jax', 'scipy', 'sklearn', 'narwhals', 'openpyxl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, file(TEXT)], check=True)


@pytest.mark.skipif(not hasattr(pl, "UInt128"), reason="older Polars lacks the type")
def test_the_widest_whole_numbers_are_read():
    ids = pl.Series([2**100, 1], dtype=pl.UInt128)
    assert read_private(pl.DataFrame({"id": ids}), Options("id")).ids == (1, 2**100)


def test_binary_labels_are_text():
    towns = pa.array([b"Ely", "Málaga".encode(), None])
    for source in (pa.table({"town": towns}), pa.table({"town": towns.dictionary_encode()})):
        table = Reader().public_cells(source, all_columns=True)
        assert table.types[0].labels == ("Ely", "Málaga")


def test_a_new_format_is_one_function_and_one_entry(file, monkeypatch):
    def read(file, request):
        with file.open() as lines:
            frame = pd.DataFrame(map(json.loads, lines))
        return frame_sheet(file.name, frame, request.options)

    toy = formats.TableFormat(read, starts=(b'{"',), suffixes=(".jsonl",))
    monkeypatch.setattr(formats, "FORMATS", [*formats.FORMATS, toy])
    text = FRAME.to_json(orient="records", lines=True).encode()
    assert_read(file(b" " + text, "by_name.JSONL"))
    assert_read(file(gzip.compress(text), "by_content.gz"))
    assert read_private(file(text + b"{}"), Options(row_per_client=True)).num_clients == 3
    with pytest.raises(ValueError, match=r"row 3.*id is missing"):
        assert_read(file(text + b'{"steps": 1}'))
