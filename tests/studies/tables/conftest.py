"""A small questionnaire with every kind of column, and people who fill it in."""

import numpy as np
import pandas as pd
import pytest

import privsample_ppl as ps

REQUIRED = {"required": True}
FIELDS = [
    {"name": "area", "type": "string", "categories": ["town", "land"], "constraints": REQUIRED},
    {"name": "works", "type": "boolean", "constraints": REQUIRED},
    {
        "name": "hours",
        "type": "number",
        "constraints": {"minimum": 0, "maximum": 1000, **REQUIRED},
        "askedIf": {"field": "works", "values": [True]},
    },
    {
        "name": "health",
        "type": "string",
        "categories": ["poor", "fair", "good"],
        "categoriesOrdered": True,
    },
    {"name": "travel", "type": "list", "options": ["bus", "car"]},
    {
        "name": "moved",
        "type": "date",
        "constraints": {"minimum": "1900-01-01", "maximum": "2099-12-31", **REQUIRED},
    },
]


@pytest.fixture(scope="session")
def form():
    return ps.tables.Schema({"fields": FIELDS})


@pytest.fixture(scope="session")
def make_people():
    """70% live in town, where people take the bus. Half of those who work do so for 40 hours."""

    def make(count, seed=0):
        random = np.random.default_rng(seed)
        in_town, works = random.random(count) < 0.7, random.random(count) < 0.6
        hours = np.where(random.random(count) < 0.5, 40, random.gamma(6, 5, count).round(2))
        takes_bus = random.random(count) < np.where(in_town, 0.8, 0.1)
        has_car = random.random(count) < 0.4
        days = random.normal(0, 1000, count).astype(int)
        return pd.DataFrame(
            {
                "area": np.where(in_town, "town", "land"),
                "works": works,
                "hours": np.where(works, hours, np.nan),
                "health": random.choice(
                    ["poor", "fair", "good", ""], count, p=[0.1, 0.2, 0.5, 0.2]
                ),
                "travel": np.array(["", "bus", "car", "bus,car"])[takes_bus + 2 * has_car],
                "moved": (np.datetime64("2015-01-01") + days).astype(str),
            }
        )

    return make
