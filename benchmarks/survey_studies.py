"""Studies of a schema: accuracy, coverage, time and memory, all from real answers.

    python -m benchmarks.survey_studies FOLDER [marginals head_start numbers turnout wide speed]

The folder is that of `benchmarks.population`. Times are CPU times.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import privsample_ppl as ps
from benchmarks import population, square_wave
from benchmarks.population import REPEATS, Scorer, adult, drawn, shown, true_value
from benchmarks.timing import duration, header, in_new_process, peak_gigabytes, row

KINDS = ("share", "mean", "sd", "quantile", "correlation")
WIDTH = 10  # A declared range is so many times the true one.
STUDIED_NUMBERS = 64  # columns of all studies of one table together


def schema_of(rows: pd.DataFrame, is_centred: bool = False) -> ps.tables.Schema:
    """The true levels, and ranges that are too wide: at the top alone, or on both sides."""
    fields = []
    for name, cells in rows.drop(columns="id").items():
        field: dict[str, Any] = {"name": name, "constraints": {"required": True}}
        if cells.dtype.kind not in "if":
            field |= {"type": "string", "categories": sorted(cells.unique())}
        else:
            least, most = cells.min().item(), cells.max().item()
            low = least - (WIDTH - 1) * (most - least) / 2 * is_centred
            is_whole = cells.dtype.kind == "i"
            low = round(low) if is_whole else low
            field["type"] = "integer" if is_whole else "number"
            field["constraints"] |= {"minimum": low, "maximum": low + WIDTH * (most - least)}
        fields.append(field)
    return ps.tables.Schema({"fields": fields})


def studied(
    schema: ps.tables.Schema, rows: pd.DataFrame, epsilon: float, seed: int, **options: Any
) -> Any:
    options = {"num_clients": rows["id"].nunique(), **options}
    study = ps.Study(schema, ps.PureLDP(epsilon), **options)
    return study.run(rows, client_column="id", insecure_seed=seed)


def client_weights(rows: pd.DataFrame) -> np.ndarray:
    weights = 1 / rows.groupby("id")["id"].transform("size").to_numpy()
    return weights / weights.sum()


def covered(estimates: Sequence[Any], truth: pd.DataFrame) -> list[str]:
    """For each kind of statistic, the share of the 90% intervals that hold the truth."""
    summary, weights = pd.concat([each.summary() for each in estimates]), client_weights(truth)
    values = {key: true_value(truth, weights, *key) for key in summary.index.unique()}
    true = np.array([values[key] for key in summary.index])
    hits = (summary["low"] <= true + 1e-9) & (true - 1e-9 <= summary["high"])
    names = hits.index.get_level_values("statistic")
    own = (hits[names.str.contains(rf"^(?:\d+% )?{kind}")] for kind in KINDS)
    return [f"{each.mean():.0%} of {len(each)}" if len(each) else "" for each in own]


def doubted(estimates: Sequence[Any]) -> str:
    """How many estimates have a doubt, and how those doubts begin."""
    starts = {" ".join(doubt.split()[:5]) for each in estimates for doubt in each.doubts}
    return f"{sum(bool(each.doubts) for each in estimates)} of {len(estimates)} {'; '.join(starts)}"


def errors_on(score: Scorer, estimates: Sequence[Any]) -> str:
    return shown([score(each.synthetic(200_000)) for each in estimates])


def marginals(folder: Path) -> None:
    public, private = adult(folder)
    score, schema = Scorer(public, private), schema_of(private)
    header("ε", "one-way / two-way", "doubts", *KINDS)
    for epsilon, count in ((1, 6 * REPEATS), (4, REPEATS), (8, REPEATS)):
        found = [studied(schema, private, epsilon, seed) for seed in range(count)]
        row(epsilon, errors_on(score, found), doubted(found), *covered(found, private))


def useless_rows(rows: pd.DataFrame, count: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    cells = {name: random.choice(own.unique(), count) for name, own in rows.items()}
    return pd.DataFrame(cells).assign(id=range(count))


def head_start(folder: Path) -> None:
    public, private = adult(folder)
    score, schema = Scorer(public, private), schema_of(private)
    header("ε", "public rows", "one-way / two-way", "doubts", *KINDS)
    for epsilon in (1, 4, 8):
        for name, rows in (("skewed", public), ("uniform", useless_rows(private, len(public)))):
            options = {"public": rows, "client_column": "id"}
            found = [studied(schema, private, epsilon, seed, **options) for seed in range(REPEATS)]
            row(epsilon, name, errors_on(score, found), doubted(found), *covered(found, private))


def tables_of_numbers(folder: Path) -> dict[str, pd.DataFrame]:
    voices = pd.read_csv(folder / "parkinsons_updrs.csv").iloc[:, -16:]
    registry = pd.read_csv(folder / "rwm5yr.csv")
    return {
        "rwm5yr, 5 columns": registry[["id", "docvis", "hospvis", "age", "hhninc", "educ"]],
        "Parkinsons, 16 columns": voices.assign(id=range(len(voices))),
    }


def centres(estimate: Any, names: Sequence[str]) -> list[tuple[float, float]]:
    return [(estimate.mean(each).estimate, estimate.quantile(each, 0.5).estimate) for each in names]


def by_square_wave(schema: ps.tables.Schema, rows: pd.DataFrame, seed: int) -> np.ndarray:
    """Means and medians at ε = 4, by setting and column."""
    random, features = np.random.default_rng(seed), schema.codebook().features
    picked = rows.sample(frac=1, random_state=seed).drop_duplicates("id")
    asked = random.integers(len(features), size=len(picked))
    found = [
        list(square_wave.estimates(picked[each.name][asked == at], each.low, each.high, 4, random))
        for at, each in enumerate(features)
    ]
    return np.swapaxes(found, 0, 1)


def numbers(folder: Path) -> None:
    for name, everyone in tables_of_numbers(folder).items():
        print(f"\n{name}")
        compare_on_numbers(everyone)


def compare_on_numbers(everyone: pd.DataFrame) -> None:
    """Errors at ε = 4 from 10,000 clients, as root mean squares in standard deviations."""
    names, weights = list(everyone.columns.drop("id")), client_weights(everyone)
    facts = ("mean", "50% quantile", "sd")
    truth = np.array([[true_value(everyone, weights, n, each) for each in facts] for n in names])

    def errors(found: Any) -> np.ndarray:
        gaps = (np.array(found) - truth[:, :2]) / truth[:, 2:]
        return np.sqrt(np.mean(gaps**2, axis=(0, -2)))

    def written(pair: np.ndarray) -> list[str]:
        return [f"{each:.3f}" for each in pair]

    samples = [drawn(everyone, 10_000, seed) for seed in range(STUDIED_NUMBERS // len(names))]
    header("method", "means", "medians", "doubts", *KINDS[1:])
    found = [
        population.surveyed(population.fitted(drawn(everyone, 1000, 100 + seed), 4), rows, seed)[1]
        for seed, rows in enumerate(samples)
    ]
    row(
        "one round, 1,000 good public clients", *written(errors([centres(e, names) for e in found]))
    )
    # Every other range is too wide on both sides, and the rest at the top alone.
    cases = [(schema_of(everyone, seed % 2 == 1), rows, seed) for seed, rows in enumerate(samples)]
    found = [studied(schema, rows, 4, seed) for schema, rows, seed in cases]
    own = written(errors([centres(each, names) for each in found]))
    row("a study", *own, doubted(found), *covered(found, everyone)[1:])
    waves = [by_square_wave(*case) for case in cases]
    best = np.array([errors(waves[side::2]).min(axis=0) for side in (0, 1)])
    row("square wave, at its best settings", *written(np.sqrt(np.mean(best**2, axis=0))))


def turnout(folder: Path) -> None:
    public, private = adult(folder)
    score, schema = Scorer(public, private), schema_of(private)
    header("clients, where 20,000 were planned", "one-way / two-way at ε = 4")
    for count in (10_000, 40_000):
        estimate = studied(schema, drawn(private, count, 0), 4, 0, num_clients=20_000)
        row(f"{count:,}", errors_on(score, [estimate]))


def questionnaire(count: int) -> pd.DataFrame:
    """100 made-up questions with two to six levels, in ten groups that go together."""
    random = np.random.default_rng(0)
    traits, columns = random.standard_normal((10, count)), {}
    for index in range(100):
        cuts = np.sort(random.normal(size=1 + index % 5))
        levels = cuts.searchsorted(traits[index % 10] + random.standard_normal(count))
        columns[f"q{index}"] = np.array(list("abcdef"))[levels]
    return pd.DataFrame(columns).assign(id=range(count))


def cpu_seconds(function: Callable[[], object]) -> float:
    start = time.process_time()
    function()
    return time.process_time() - start


def run_wide() -> tuple[str, str, str, str]:
    warnings.simplefilter("ignore", ps.UtilityWarning)
    rows, start = questionnaire(20_000), time.process_time()
    estimate = studied(schema_of(rows), rows, 4, 0)
    spent, peak = time.process_time() - start, peak_gigabytes()
    shares = estimate.summary().query("statistic.str.startswith('share')")
    true = [(rows[name] == level[-1]).mean() for name, level in shares.index]
    error = (shares["estimate"] - true).abs().sum() / 200
    hits = shares["low"].le(true) & shares["high"].ge(true)
    return f"{error:.4f}", f"{hits.mean():.0%}", duration(spent), f"{peak:.2f} GB"


def wide(folder: Path) -> None:
    header("100 columns, 20,000 clients, ε = 4", "one-way", "covered", "study", "peak memory")
    row("", *in_new_process(run_wide))


def close_rounds(folder: Path, count: int, epsilon: float) -> tuple[float, float, float]:
    """The longest closing of a round, the estimate's time, and the peak memory.

    Releasing ten million answers would take long, so the counts are drawn from their exact law.
    """
    from privsample_ppl.studies.budgets import StudyBudget
    from privsample_ppl.studies.formats import RoundRecord, RoundState
    from privsample_ppl.studies.questions import Tally, band_of
    from privsample_ppl.studies.subjects import as_subject
    from privsample_ppl.studies.tables.evidence import LeafLaw

    warnings.simplefilter("ignore", ps.UtilityWarning)
    private, random = adult(folder)[1], np.random.default_rng(0)
    subject, budget = as_subject(schema_of(private)), StudyBudget(ps.PureLDP(epsilon), count)
    rows = np.concatenate(subject.read(private, {"client_column": "id"}).each)
    states: list[RoundState] = []
    longest = 0.0
    while sum(state.num_answers for state in states) < count:
        start = time.process_time()
        size, settings, questions, notes = subject.plan(budget, states)
        longest = max(longest, time.process_time() - start)
        law = LeafLaw(settings, band_of(questions[0]))(rows)
        chances = law.chances(np.full(len(rows), 1 / len(rows)))
        tally = Tally(
            size, 1.0 * random.multinomial(size, chances / chances.sum()), np.zeros((0, 0))
        )
        asked = RoundRecord("0" * 32, len(states), size, subject.record, settings, questions)
        states.append(RoundState(asked, notes, (tally,)))
    return longest, cpu_seconds(lambda: subject.estimate(states, [])), peak_gigabytes()


def child_seconds(code: str) -> float:
    """The least CPU time of a new process that runs this code."""

    def once() -> float:
        start = os.times()
        subprocess.run([sys.executable, "-c", code], check=True)
        return sum(os.times()[2:4]) - sum(start[2:4])

    return min(once() for _ in range(5))


def speed(folder: Path) -> None:
    public, private = adult(folder)
    survey = population.fitted(public, 4)
    release = survey.release(drawn(private, 100_000, 0), client_column="id")
    usual = cpu_seconds(lambda: survey.estimate(release, client_column="id"))
    print(f"\nA one-round survey's estimate of 100,000 releases at ε = 4: {duration(usual)}")
    header("ε", "answers", "longest closing of a round", "ratio", "estimate", "peak memory")
    for epsilon, count in ((4, 10**5), (4, 10**7), (8, 10**5)):
        longest, last, peak = in_new_process(close_rounds, folder, count, epsilon)
        times = duration(longest), f"{longest / usual:.2f}", duration(last)
        row(epsilon, f"{count:,}", *times, f"{peak:.2f} GB")

    header("ε", "round's size", "a device's answer", "import pandas", "ratio")
    with tempfile.TemporaryDirectory() as name:
        asked, own = Path(name, "round.json"), Path(name, "me.csv")
        private.head(1).to_csv(own, index=False)
        code = f"import privsample_ppl as ps; ps.Round.load({str(asked)!r}).release({str(own)!r})"
        for epsilon in (1, 4, 8):
            ps.Study(schema_of(private), ps.PureLDP(epsilon), num_clients=20_000).round.save(asked)
            ours, theirs = child_seconds(code), child_seconds("import pandas")
            size = f"{asked.stat().st_size / 1000:.0f} kB"
            row(epsilon, size, duration(ours), duration(theirs), f"{ours / theirs:.2f}")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", ps.ClientWarning)
    warnings.simplefilter("ignore", ps.UtilityWarning)
    for part in (marginals, head_start, numbers, turnout, wide, speed):
        if part.__name__ in sys.argv[2:] or len(sys.argv) == 2:
            part(Path(sys.argv[1]))
