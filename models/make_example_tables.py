"""Made-up tables, each as a public and a private file: wearables, visits and a survey."""

import json

import numpy as np
import pandas as pd

from privsample_ppl.files import write_new

# The survey's schema, written without its rows. The range of incomes is far too wide.
QUESTIONS = [
    {
        "name": "age",
        "type": "integer",
        "constraints": {"required": True, "minimum": 0, "maximum": 120},
    },
    {
        "name": "income",
        "type": "integer",
        "constraints": {"required": True, "minimum": 0, "maximum": 2_000_000},
    },
    {
        "name": "transport",
        "type": "string",
        "categories": ["bicycle", "bus", "car"],
        "constraints": {"required": True},
    },
]


def readings(subjects: range, seed: int) -> pd.DataFrame:
    """From 5 to 40 days of each subject. Fitter people walk more and have a slower pulse."""
    random = np.random.default_rng(seed)
    days = random.integers(5, 41, len(subjects))
    fitness, sleepiness = np.repeat(random.standard_normal((2, len(subjects))), days, axis=1)
    noise = random.standard_normal((3, days.sum()))
    return pd.DataFrame(
        {
            "subject": np.repeat([f"{subject:03d}" for subject in subjects], days),
            "steps": np.exp(8.8 + 0.45 * fitness + 0.25 * noise[0]).round().astype(int),
            "resting_pulse": (66 - 7 * fitness + 3 * noise[1]).round().astype(int),
            "sleep_hours": (7 + 0.7 * sleepiness + 0.5 * noise[2]).round(1),
        }
    )


def visits(patients: range, seed: int) -> pd.DataFrame:
    """From 2 to 8 visits of each patient, with most kinds of column and some gaps."""
    random = np.random.default_rng(seed)
    counts = random.integers(2, 9, len(patients))
    frailty = np.repeat(random.standard_normal(len(patients)), counts)
    habit, area = np.repeat(random.random((2, len(patients))), counts, axis=1)
    noise, clinic = random.standard_normal((4, counts.sum())), (4 * area).astype(int)
    fee = np.exp(4 + 0.3 * noise[0]).round(2)
    drugs = np.where(frailty + noise[1] > 0.3, np.exp(3 + 0.5 * frailty + 0.4 * noise[2]), 0)
    cholesterol = (200 + 25 * frailty + 10 * noise[3]).round()
    pain = np.digitize(frailty + 0.5 * noise[1], [-0.3, 0.9])
    return pd.DataFrame(
        {
            "patient": np.repeat([f"p{patient}" for patient in patients], counts),
            "date": np.datetime64("2024-01-01") + random.integers(366, size=counts.sum()),
            "clinic": np.array([1150, 2300, 2907, 4412])[clinic],
            "region": np.array(["north", "north", "south", "west"])[clinic],
            "smoker": habit < 0.3 + 0.1 * frailty,
            "pain": np.array(["mild", "moderate", "severe"])[pain],
            "cholesterol": np.where(random.random(counts.sum()) < 0.2, np.nan, cholesterol),
            "fee": fee,
            "drugs": drugs.round(2),
            "total": (fee + drugs.round(2)).round(2),
        }
    )


def survey(people: range, seed: int, mean_age: float) -> pd.DataFrame:
    """One row a person. The older earn more, and the young cycle."""
    random = np.random.default_rng(seed)
    noise = random.standard_normal((3, len(people)))
    age = np.clip(mean_age + 13 * noise[0], 18, 85).round().astype(int)
    transport = np.digitize((age - 40) / 15 + noise[1], [-0.8, 0.3])
    return pd.DataFrame(
        {
            "person": people,
            "age": age,
            "income": (1000 * np.exp(3 + 0.015 * age + 0.3 * noise[2]).round()).astype(int),
            "transport": np.array(["bicycle", "bus", "car"])[transport],
        }
    )


def contents() -> dict[str, bytes]:
    """Each file, by its name."""
    tables = {
        "public.csv": readings(range(1, 61), 1),
        "rows.csv": readings(range(61, 101), 2),
        "public_visits.csv": visits(range(1, 201), 3),
        "visits.csv": visits(range(201, 301), 4),
        "volunteers.csv": survey(range(1, 501), 5, mean_age=36),
        "people.csv": survey(range(501, 5501), 6, mean_age=46),
    }
    texts = {name: table.to_csv(index=False, lineterminator="\n") for name, table in tables.items()}
    texts["questions.json"] = json.dumps({"fields": QUESTIONS}, indent=2) + "\n"
    return {name: text.encode() for name, text in texts.items()}


def main() -> None:
    """Write the files in the current folder, but never over other data."""
    tables = contents()
    try:
        write_new(tables)
    except ValueError as error:
        raise SystemExit(str(error)) from None
    print(f"Wrote {', '.join(tables)}.")


if __name__ == "__main__":
    main()
