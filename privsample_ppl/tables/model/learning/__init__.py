"""Fitting the sampler of possible rows to the public rows. Start reading at `learner`."""
