"""A model file for `--model`: a line through each client's two points."""

import numpy as np
import numpyro
import numpyro.distributions as dist

import privsample_ppl as ps


def line(x, y=None):
    intercept = numpyro.sample("intercept", dist.Normal(0.0, 10.0))
    slope = numpyro.sample("slope", dist.Normal(0.0, 10.0))
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", dist.Normal(intercept + slope * x, 1.0), obs=y)


stand_ins = [{"x": x} for x in np.random.default_rng(0).normal(size=(256, 2))]
hierarchy = ps.bayes.Hierarchy(line, ["intercept", "slope"], ["y"], stand_ins)
