"""The statistics of a study of a `Hierarchy` (docs/studies.md, "How it works").

A device uses `vectors`. The analyst learns from `rehearsal` what a round should give, from
`stretch` how the clients differ from the stand-ins, and from `pooling` what all rounds say
together. `planning` chooses the next round, and `estimate` and `doubts` report.
"""
