"""A table as the subject of a study: a survey that starts from a schema (docs/population.md).

A round is a set of decision trees, and a client reports its leaf in one of them by randomised
response. `records` and `answering` are the device's side. The analyst chooses the rounds' sizes in
`sizes`, and their trees in `information`, `growing` and `shortcuts`. `numbers`, `tails` and `base`
give the estimator of `population/` a law to start from, and `evidence` hands it the rounds.
"""
