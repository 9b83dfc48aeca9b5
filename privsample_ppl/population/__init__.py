"""From many releases to the population (docs/population.md). No guarantee rests on this folder.

A device needs `space`, `coordinates` and `kernel`, which `tuning` sets up or a `mechanism_file`
holds. The analyst looks up what was `received`, reweights rows of the reference by an exponential
`tilt` in some `terms`, and gets an `estimate`.
"""
