"""Write public.csv and rows.csv: made-up daily readings from the wearables of 100 people."""

from pathlib import Path

import numpy as np
import pandas as pd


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


def main() -> None:
    """Write both files in the current folder, but never over other data."""
    tables = {"public.csv": readings(range(1, 61), 1), "rows.csv": readings(range(61, 101), 2)}
    texts = {name: table.to_csv(index=False, lineterminator="\n") for name, table in tables.items()}
    for name, text in texts.items():
        if Path(name).exists() and Path(name).read_bytes() != text.encode():
            raise SystemExit(f"{name} exists and holds other data. Move it, or use another folder.")
    for name, text in texts.items():
        Path(name).write_bytes(text.encode())
    print("Wrote public.csv (60 subjects) and rows.csv (40 subjects).")


if __name__ == "__main__":
    main()
