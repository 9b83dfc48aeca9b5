"""Fitted guides as distributions over a model's sites. `fitted.py` is the way in."""
