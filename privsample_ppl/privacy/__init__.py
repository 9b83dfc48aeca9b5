"""All that the pool's guarantee rests on, without JAX. Read it beside docs/proofs.md, in order:

1. `band`, `curve`: a band, and the exact privacy of draws from it.
2. `notions`, `bisection`, `calibration`, `guarantee`: from a budget to a band, and back.
3. `randomness`, `lottery`, `choice`: the secret choice of one candidate, inside the band.
4. `accounts`, `ledger_file`, `ledger`: the sum of a client's releases, kept within a budget.

`shuffling` bounds the privacy of many clients' releases in secret order. No local ε rests on it.
"""
