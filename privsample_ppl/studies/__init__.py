"""Asking many clients in rounds, each built from the answers to earlier ones (docs/studies.md).

`rounds` is the device's side, and `sphere` the release that it makes. The guarantee rests on these
two alone. `study` is the analyst's side, and `formats` is all that passes between the two or is
stored. `hierarchies/` holds the statistics of one subject, a model that all clients share.
"""
