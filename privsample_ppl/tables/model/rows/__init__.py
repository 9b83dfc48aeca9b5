"""Possible rows, in NumPy alone. A `sampler` draws them by `steps`, and a `metric` compares them.

`energy` and `population` put them to use, and `stored` is their part of a mechanism file.
"""
