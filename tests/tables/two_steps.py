"""Both steps of reading a table in one call, as the tests of each step need them."""

from privsample_ppl.tables import reading, values
from privsample_ppl.tables.values import public


class Reader:
    def __init__(self, client_column=None, **options):
        self.options = reading.Options(client_column, **options)

    def private(self, source, columns):
        return values.pick_numbers(reading.read_private(source, self.options), columns)

    def private_cells(self, source, types):
        return values.pick(reading.read_private(source, self.options), types)

    def public(self, source, columns=None):
        return values.public_numbers(source, self.options, columns)

    def public_cells(self, source, columns=None, all_columns=False, kinds=None):
        table, names = public.open_public(source, self.options, columns)
        forced = {public.column_index(table, names, str(n)): k for n, k in (kinds or {}).items()}
        if columns is None and not all_columns:
            names = public.numeric_columns(table, names, forced)
        return public.typed_rows(table, names, forced, all_columns)
