"""Measurements of speed, accuracy and utility. `python -m benchmarks` runs them."""
