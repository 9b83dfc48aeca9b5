"""The error of `log_prob` in 1,000 dimensions, and how recognisable released digits are."""

import jax
import numpy as np
from scipy import stats
from sklearn.svm import SVC

import privsample_ppl as ps
from benchmarks.problems import clip, shifted
from benchmarks.timing import header, peak_gigabytes, row
from models import handwriting
from tests.exact import Shift

DIM, POINTS = 1000, (2**16, 2**20)
CASES = ((1, 3, 1.0), (1, 3, 4.0), (4, 20, 3.0))  # ε, γ and the length of the shift
RELEASES = 50  # of each digit


def log_prob_errors() -> None:
    header("ε, γ, shift", *(f"largest error, {count:,} points (reported)" for count in POINTS))
    along = np.linspace(-6, 8, 1401)
    values = np.outer(along, np.full(DIM, DIM**-0.5))
    for epsilon, gamma, shift in CASES:
        mechanism, cells = clip(DIM, epsilon, gamma), []
        exact = Shift(shift, mechanism.band.lower, mechanism.band.upper).log_phi(along)
        exact += stats.norm.logpdf(values).sum(1)
        for count in POINTS:
            q = mechanism.distribution(shifted(DIM, shift), num_points=count)
            cells.append(f"{np.abs(q.log_prob(values) - exact).max():.4f} ({q.log_prob_error:.4f})")
        row(f"{epsilon}, {gamma}, {shift:g}", *cells)
    print(f"\nPeak memory: {peak_gigabytes():.2f} GB.")


def digits() -> None:
    """A classifier that has seen only the public images judges the releases."""
    judge = SVC().fit(handwriting.public_images, handwriting.labels[::2])
    universe = ps.Neighborhood(handwriting.reference, handwriting.gamma)
    header("ε", "method", f"share of {10 * RELEASES} releases classified as their client's digit")
    for epsilon, method in ((0, "pool"), (4, "pool"), (4, "nuts")):
        mechanism, hits = ps.ClipMechanism(ps.PureLDP(epsilon), universe), []
        for digit in range(10):
            clients = handwriting.writer_of(digit).expand((RELEASES,))
            images = mechanism.release(clients, method, insecure_seed=digit).value
            hits.append(judge.predict(images) == digit)
        row(epsilon, method, f"{np.mean(hits):.0%}")


def main() -> None:
    with jax.enable_x64(True):
        log_prob_errors()
    digits()


if __name__ == "__main__":
    main()
