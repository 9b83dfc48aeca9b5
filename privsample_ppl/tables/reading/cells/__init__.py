"""What the text of one cell means: a gap, a number, a duration or a date."""

from privsample_ppl.tables.reading.cells.text import as_cell, check_decoded, tidy

__all__ = ["as_cell", "check_decoded", "tidy"]
