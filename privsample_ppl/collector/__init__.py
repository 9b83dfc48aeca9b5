"""The HTTP service behind `privsample serve` (docs/collector.md). It needs the extra `server`.

The study's database holds all state, so any number of these servers can share one study.
`server.py` puts the parts together: the routes for devices in `answers.py`, those for the analyst
in `page.py`, the limits on requests in `limits.py`, and the slow work in `workers.py`.
"""
