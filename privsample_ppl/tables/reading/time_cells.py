"""The former home of `cells.times`."""

from privsample_ppl.tables.reading.cells.times import readings

__all__ = ["readings"]
