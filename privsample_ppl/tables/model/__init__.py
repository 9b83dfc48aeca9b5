"""What the public rows contribute to a table's mechanism.

- `columns/`: each column's kind, levels and range, and how they are guessed.
- `rows/`: the sampler of possible rows and their metric, for the energy and population mechanisms.
- `learning/`: fitting that sampler to the public rows. A device never needs it.
- `student_t/`: the model of plain numbers, for the clip, the mixture and MCMC.
- `fitted`: the interface behind which each of those mechanisms serves a `TableMechanism`.
- `closeness`: how close releases come to a client's rows, for tuning and evaluation.
"""
