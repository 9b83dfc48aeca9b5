"""One questionnaire with every kind of question, as a schema and as made-up answers."""

import numpy as np
import pandas as pd

MODES = ["bus", "train", "car", "bike"]
FIELDS = [
    {
        "name": "age",
        "type": "integer",
        "constraints": {"required": True, "minimum": 16, "maximum": 99},
    },
    {
        "name": "works",
        "type": "boolean",
        "trueValues": ["Oui"],
        "falseValues": ["Non"],
        "constraints": {"required": True},
    },
    {
        "name": "hours",
        "type": "number",
        "decimalChar": ",",
        "missingValues": ["-99", "Don't know"],
        "constraints": {"minimum": 0, "maximum": 80},
        "askedIf": {"field": "works", "values": [True]},
    },
    {
        "name": "travel",
        "type": "list",
        "delimiter": "|",
        "options": MODES,
        "constraints": {"minLength": 1, "maxLength": 2},
        "askedIf": {"field": "works", "values": ["Oui"]},
    },
    {
        "name": "cars",
        "type": "string",
        "categories": ["0", "1", "2+"],
        "categoriesOrdered": True,
        "askedIf": {"field": "travel", "values": ["car"]},
    },
    {
        "name": "news",
        "type": "boolean",
        "trueValues": ["x"],
        "falseValues": [""],
        "missingValues": [],
    },
    {
        "name": "home",
        "type": "integer",
        "categories": [
            {"value": 1, "label": "owns"},
            {"value": 2, "label": "rents"},
            {"value": 7, "label": "lodges"},
        ],
    },
    {
        "name": "moved",
        "type": "date",
        "format": "%b %Y",
        "constraints": {"minimum": "Jan 2020", "maximum": "Dec 2023"},
    },
]
FORM = {"$schema": "https://datapackage.org/profiles/2.0/tableschema.json", "fields": FIELDS}


def answers(count, seed, works=0.7):
    """Rows of texts, as the schema spells them."""
    random = np.random.default_rng(seed)
    is_working = random.random(count) < works
    hours = [f"{each:.1f}".replace(".", ",") for each in random.uniform(10, 50, count)]
    hours = np.where(random.random(count) < 0.1, "Don't know", hours)
    ticked = (random.choice(4, random.integers(1, 3), replace=False) for _ in range(count))
    travel = np.where(is_working, ["|".join(MODES[i] for i in sorted(own)) for own in ticked], "")
    cars = random.choice(["0", "1", "2+"], count)
    return pd.DataFrame({
        "age": random.integers(20, 70, count).astype(str),
        "works": np.where(is_working, "Oui", "Non"),
        "hours": np.where(is_working, hours, "-99"),
        "travel": travel,
        "cars": np.where(["car" in each for each in travel], cars, ""),
        "news": np.where(random.random(count) < 0.3, "x", ""),
        "home": random.choice(["1", "2"], count),
        "moved": random.choice(["Mar 2020", "Jul 2021", "Jan 2022", "Nov 2023"], count),
    })  # fmt: skip
