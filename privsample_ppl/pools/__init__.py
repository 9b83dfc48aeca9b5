"""A release from a pool: candidates, then the client's suggestions for them, then the lottery.

`releasing` is that one path. A mechanism supplies only its `suggestions.Suggestions`.
"""
