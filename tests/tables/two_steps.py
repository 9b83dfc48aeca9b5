"""Both steps of reading a table in one call, as the tests of each step need them."""

from privsample_ppl.tables import reading, values


class Reader:
    def __init__(self, client_column=None, **options):
        self.options = reading.Options(client_column, **options)

    def private(self, source, columns):
        return values.pick_numbers(reading.read_private(source, self.options), columns)

    def private_cells(self, source, types):
        return values.pick(reading.read_private(source, self.options), types)

    def public(self, source, columns=None):
        return values.public_numbers(source, self.options, columns)

    def public_cells(self, source, columns=None, **choices):
        return values.public_rows(source, self.options, columns, **choices)
