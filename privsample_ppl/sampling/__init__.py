"""Randomness, the pool, and the MCMC kernels with their certificate."""
