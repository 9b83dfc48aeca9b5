"""What each column of a table can hold, in the Table Schema standard (docs/schemas.md).

An *entry* is the JSON object of one field. All that we guess, and every flag of the caller's, is
written into entries, and the codebook follows from those alone.

    document.py     `Schema`: the file, and the way from it to a `Codebook`
    properties.py   the properties of an entry that we read, and a note on those that we do not
    standard.py     from a complete entry to a `Field`
    edits.py        the options `kinds`, `levels` and `ranges`
    public.py       from public rows to a complete schema, by way of these:
    conventions.py  tick boxes and words among numbers, with dates.py, lists.py and guess.py
    kinds.py        levels and ranges, with unusable.py
    observed.py     rules, rounding and blanks, once the rows are read
    gaps.py         follow-up questions, and numbers that may be missing codes
"""

from privsample_ppl.tables.schema.document import Schema

__all__ = ["Schema"]
