"""A study: fit a mixed model across made-up people, each of whom sends one private answer.

    python study.py

Each person has two to eight years of records, with a 1 for each year with a visit to a doctor. The
effects of the covariates are shared. How readily a person goes is their own.
"""

import tempfile
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.typing import NDArray

import privsample_ppl as ps

SLOPES, SPREAD = np.array([-0.5, 0.8, 0.4]), 1.2  # the truth, which the study does not know
random = np.random.default_rng(0)


def visits(x: NDArray, y: NDArray | None = None) -> None:
    """One person's model. Without `y` it draws their outcomes."""
    slopes = numpyro.sample("slopes", dist.Normal().expand([3]).to_event(1))
    spread = numpyro.sample("spread", dist.HalfNormal(2.0))
    own = numpyro.sample("own", dist.Normal(0.0, spread))
    with numpyro.plate("years", len(x)):
        numpyro.sample("y", dist.Bernoulli(logits=x @ slopes + own), obs=y)


def covariates() -> dict[str, NDArray]:
    """For each year: a constant, a score of illness, and whether the person was insured."""
    years = random.integers(2, 9)
    return {"x": np.c_[np.ones(years), random.normal(size=years), random.random(years) < 0.7]}


def person() -> dict[str, NDArray]:
    """A made-up client: a dict of the model's arguments."""
    x = covariates()["x"]
    return {"x": x, "y": random.logistic(x @ SLOPES + random.normal(0.0, SPREAD)) > 0}


# Stand-ins are public: covariates that resemble the clients', without outcomes.
hierarchy = ps.bayes.Hierarchy(
    visits,
    shared=["slopes", "spread"],
    observed=["y"],
    stand_ins=[covariates() for _ in range(300)],
)


def main() -> None:
    clients = [person() for _ in range(4000)]
    study = ps.Study(hierarchy, ps.PureLDP(4), num_clients=len(clients))

    # One real device gets the round as a file, and sends back a short text.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "round.json"
        study.round.save(path)
        answer = ps.Round.load(path, hierarchy, max_epsilon=4).release(clients[0])
    study.add(answer.to_json())

    # The others are asked in this process, round by round.
    estimate = study.run(clients[1:], progress=True)
    print(f"90% intervals from {estimate.num_answers:,} answers at ε = 4\n")
    print(estimate.summary().assign(truth=[*SLOPES, SPREAD]).round(2))


if __name__ == "__main__":
    main()
