"""Where a study lives: in memory, in a SQLite file or in PostgreSQL, through SQLAlchemy.

`layout` has the tables, `connections` the ways to reach them, and `store` every transaction.
`batching` lets answers that arrive together share a commit.
"""
