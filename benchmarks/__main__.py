"""Run the benchmarks, each in a process of its own, and print their tables as Markdown."""

import argparse
import os
import platform
import subprocess
import sys
from importlib.metadata import version

NAMES = (
    "releases",
    "energy_speed",
    "quadrature",
    "mixing",
    "scaling",
    "accuracy",
    "audit",
    "verdict",
    "calibration",
    "paper",
    "posteriors",
    "tempering",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--parkinsons", metavar="CSV", help="also score the voice recordings")
    parser.add_argument("--tables", metavar="FOLDER", help="also run those on tables")
    parser.add_argument("--registry", metavar="CSV", help="also run those on studies")
    options = parser.parse_args()
    path, folder = options.parkinsons, options.tables
    on_tables = [[name, folder] for name in ("tables", "population", "survey_studies") if folder]
    libraries = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpyro", "blackjax"))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {libraries}")
    on_voices = [["parkinsons", path], ["energy_scores", path]] if path else []
    on_studies = [["studies", options.registry]] if options.registry else []
    for name, *arguments in [[name] for name in NAMES] + on_voices + on_tables + on_studies:
        print(f"\n# {name}", flush=True)
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *arguments], check=True)


if __name__ == "__main__":
    main()
