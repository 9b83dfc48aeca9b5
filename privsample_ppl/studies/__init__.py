"""Asking many clients in rounds, each built from the answers to earlier ones (docs/studies.md).

`rounds` is the device's side, and `questions` gives its bands. The guarantee rests on these two,
and on each subject's `release`. `study` is the analyst's side: it follows a `schedule`, and keeps
its state in a `database`. `formats` is all that passes between the two sides. There are two
`subjects`: a model that all clients share, in `hierarchies/`, and a schema, in `tables/`.
"""
