"""What the text of one cell means: a gap, a number, a duration or a date."""

from privsample_ppl.tables.reading.cells.text import as_cell, tidy

__all__ = ["as_cell", "tidy"]
