"""What counts as a client or a reference.

`kinds` finds the adapter for what a caller passed. From there on, mechanisms see a client only as a
`law.Law`, and a reference only as a `reference.Reference`.
"""
