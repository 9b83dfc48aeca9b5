"""A table of plain numbers as densities, for the clip, the mixture, NUTS and slice.

Cells become normal `scores`. The `model` gives the reference and each client a Student-t law of
those, which `density` releases. `tuning` chooses γ. Files of version 1 hold this model alone.
"""
