"""What each column can hold, and how it is read and written.

A table's column is a `Field`, and all of them a `Codebook`. A field has one working column, a
`Feature`, or for a list several. `rewriting` and `cells` read fields, and `frames` writes them.
"""
