"""Turns a file or a frame into clients and cells. It knows no mechanism, and needs no JAX.

A private table is read in two steps, and this package is the first. `read_private` takes the
device's own file and options, and settles the sheet, the delimiter, the encoding, the header, the
rows, the clients and their ids. Only then does `tables.values` pick a mechanism's columns.

    formats/   from bytes or a frame to a `Sheet`: one file for each format
    layout/    where the table lies in a file: its worksheet, delimiter and header
    cells/     what the text of one cell means
    clients.py from a `Sheet` to clients, with ids.py
"""

from privsample_ppl.tables.reading.clients import ClientCells, read_private, read_public
from privsample_ppl.tables.reading.options import Name, Options

__all__ = ["ClientCells", "Name", "Options", "read_private", "read_public"]
