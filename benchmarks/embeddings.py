"""The energy mechanism's metrics on real embeddings.

python -m benchmarks.embeddings FILE.npz

The file has `embeddings`, one a row, and `topics`, a label for each. Half of the rows are public.
Each client has 20 of the others, all on one topic. The score is the energy distance, between
directions, from a client's releases to its rows, as a share of that from the public rows.
"""

import sys

import numpy as np
from scipy.spatial.distance import cdist

import privsample_ppl as ps

EPSILONS = (1, 4, 8)
NUM_CLIENTS, NUM_ROWS, NUM_RELEASES = 12, 20, 40


def energy_distance(draws: np.ndarray, rows: np.ndarray) -> float:
    """An unbiased estimate, for the law of `draws` and the uniform law on `rows`."""
    draws, rows = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in (draws, rows))
    among_draws = cdist(draws, draws).sum() / (len(draws) * (len(draws) - 1))
    return 2 * cdist(draws, rows).mean() - among_draws - cdist(rows, rows).mean()


def main(path: str) -> None:
    """Print a row for each metric."""
    stored, random = np.load(path), np.random.default_rng(0)
    embeddings, topics = stored["embeddings"], stored["topics"]
    is_public = random.random(len(embeddings)) < 0.5
    public = embeddings[is_public]
    labels, counts = np.unique(topics[~is_public], return_counts=True)
    clients = [
        random.choice(embeddings[~is_public & (topics == topic)], NUM_ROWS, replace=False)
        for topic in random.choice(labels[counts >= NUM_ROWS], NUM_CLIENTS, replace=False)
    ]
    some_public = random.choice(public, 500, replace=False)
    baseline = np.mean([energy_distance(some_public, rows) for rows in clients])
    universe = ps.Neighborhood(ps.Samples(public))
    print(f"{len(public):,} public rows of {public.shape[1]} coordinates")
    for metric in (None, "cosine"):
        cells = []
        for epsilon in EPSILONS:
            mechanism = ps.EnergyMechanism(ps.PureLDP(epsilon), universe, metric=metric)
            scores = []
            for seed, rows in enumerate(clients):
                release = mechanism.release([ps.Samples(rows)] * NUM_RELEASES, insecure_seed=seed)
                scores.append(energy_distance(release.value, rows) / baseline)
            error = np.std(scores, ddof=1) / np.sqrt(NUM_CLIENTS)
            cells.append(f"ε = {epsilon}: {np.mean(scores):.2f} ± {error:.2f}")
        print(f"{metric or 'default':8}", *cells, sep="   ")


if __name__ == "__main__":
    main(sys.argv[1])
