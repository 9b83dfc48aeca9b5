"""Distributions that are given by their points: names, metrics, and draws from ArviZ."""
