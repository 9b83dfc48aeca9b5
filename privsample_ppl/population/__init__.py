"""From many releases to the population (docs/population.md). No guarantee rests on this folder.

A device needs `space`, `coordinates` and `kernel`, which `tuning` sets up or a `mechanism_file`
holds. The analyst looks up what was `received`, and counts it in `polls`, of which a study has one
for each round.

`fitting` then finds the population in stages. Its rows come from one of two `bases`, and get
`log_linear` weights. The model's `terms` are built from `effects` of the columns' `margins`, and
their weights have learned `priors`. A `tilt` is one stage's likelihood. The `estimate` adds the
fit's `uncertainty`, a `summary` and any `doubts`.
"""
