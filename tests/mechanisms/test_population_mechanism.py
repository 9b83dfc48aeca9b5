"""`PopulationMechanism` on `Samples`: its guarantee, its likelihood and its estimates."""

import functools
import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import privsample_ppl as ps
from privsample_ppl.population.kernel import Kernel

PUBLIC = np.random.default_rng(0).standard_normal((1000, 2))
MEAN, COVARIANCE = [0.99, 0], [[1, 0.57], [0.57, 1]]


@functools.cache
def mechanism(epsilon=4, samples=None):
    universe = ps.Neighborhood(ps.Samples({"a": PUBLIC[:, 0], "b": PUBLIC[:, 1]}))
    return ps.PopulationMechanism(ps.PureLDP(epsilon), universe, num_samples=samples)


def released(count, seed=0, mean=MEAN, **options):
    rows = np.random.default_rng(seed).multivariate_normal(mean, COVARIANCE, (count, 1))
    return mechanism(**options).release([ps.Samples(row) for row in rows], insecure_seed=seed)


@pytest.fixture(scope="module")
def release():
    return released(2000)


@pytest.fixture(scope="module")
def estimate(release):
    return mechanism().estimate(release)


def test_the_plain_average_is_biased_and_the_estimate_is_not(release, estimate):
    assert release.value[:, 0].mean() < 0.8
    assert np.corrcoef(release.value.T)[0, 1] < 0.45
    for found, truth in (
        (estimate.mean("a", 0.99), 0.99),
        (estimate.correlation("a", "b", 0.99), 0.57),
        (estimate.quantile("b", 0.75, 0.99), stats.norm.ppf(0.75)),
        (estimate.mean(lambda row: row["a"] > row["b"], 0.99), stats.norm.cdf(0.99 / 0.86**0.5)),
        (estimate.mean(lambda row: row["a"] if row["b"] > 0 else None, 0.99), 0.99 + 0.57 * 0.798),
    ):
        assert found.low < truth < found.high < found.low + 0.4
    assert (estimate.num_releases, estimate.doubts, estimate.left_out) == (2000, (), {})


def test_the_summary_the_rows_and_arviz_agree(estimate):
    line = estimate.summary().loc["a", "mean"]
    assert tuple(line[["estimate", "low", "high"]]) == pytest.approx(estimate.mean("a"))
    assert abs(line["public"] - PUBLIC[:, 0].mean()) < 0.01 < line["released"] < line["low"]
    assert estimate.synthetic().shape == (2000, 2)
    assert estimate.synthetic(50_000)[:, 0].mean() == pytest.approx(line["estimate"], abs=0.01)
    draws = estimate.to_arviz().posterior["a: mean"].to_numpy()
    assert np.quantile(draws, [0.05, 0.95]) == pytest.approx(line[["low", "high"]], abs=0.015)
    assert list(estimate.to_arviz(gap=lambda row: row["a"] - row["b"]).posterior) == ["gap"]
    assert [axes.get_title() for axes in estimate.plot().axes] == ["a", "b"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The population seems to lie outside")  # 2% of it does.
@pytest.mark.parametrize(("samples", "runs"), [(None, 12), (3, 48)])
def test_intervals_cover_and_half_as_wide_ones_do_not(samples, runs):
    """With a third of ε a sample, the prior pulls harder, and the margin needs more runs."""
    scores = []
    for seed in range(1, runs + 1):
        found = mechanism(4, samples).estimate(released(3000, seed, samples=samples))
        for (value, low, high), truth in (
            (found.mean("a"), 0.99),
            (found.mean("b"), 0),
            (found.correlation("a", "b"), 0.57),
            (found.quantile("b", 0.5), 0),
        ):
            scores.append((truth - value) / ((high if truth > value else low) - value))
    assert np.mean(np.array(scores) < 1) >= 0.85 > np.mean(np.array(scores) < 0.5)


HOSTILE = [[[0.5, -1]], [[np.nan, 2]], [[np.inf, -1e300]], [[np.nan] * 2], np.empty((0, 2))]


@pytest.mark.filterwarnings("ignore::privsample_ppl.ClientWarning")
def test_no_client_leaves_the_band_and_a_far_one_reaches_its_top():
    three = ps.PopulationMechanism(ps.PureLDP(1), ps.Neighborhood(ps.Samples(np.eye(2)), 1.7))
    band, shares = three.band, []
    for points in [*HOSTILE, [[1, 0]], [[0, 1]]]:
        release = three.release([ps.Samples(points)] * 3000, insecure_seed=1)
        assert (release.value == np.eye(2)[release.index]).all()
        shares.append(release.index.mean())
    assert band.lower / 2 - 0.025 < min(shares) < band.lower / 2 + 0.025
    assert 1 - band.lower / 2 - 0.025 < max(shares) < 1 - band.lower / 2 + 0.025


def test_the_band_holds_even_if_the_kernel_is_broken(monkeypatch):
    own = mechanism(1)
    monkeypatch.setattr(
        Kernel, "positions", lambda self, rows, band: np.eye(len(rows), 2048) * 1e30
    )
    index = own.release([ps.Samples(PUBLIC[:1])] * 2000, insecure_seed=0).index
    assert np.bincount(index).max() < 25


def test_releases_follow_the_stated_likelihood_and_not_another_rows():
    rows = np.array([[1.0, 0.5], [0.5, 1.0]])
    first, second = (
        mechanism().release([ps.Samples([row])] * 4000, insecure_seed=3).value for row in rows
    )

    def log_ratio(values):
        likelihood = mechanism().likelihood(values, rows)
        return float(np.subtract(*likelihood.log_prob(np.eye(2))))

    # Only a true likelihood peaks at the true weight, with the spread that its curvature gives.
    weights = np.linspace(0, 1, 201)
    mixed = mechanism().likelihood([first[:1000], second[:3000]], rows)
    posterior = jax.nn.softmax(mixed.log_prob(np.c_[weights, 1 - weights]))
    assert posterior @ weights == pytest.approx(0.25, abs=0.025)
    assert log_ratio(first) > 1000 > -1000 > log_ratio(second)
    assert max(abs(log_ratio(value)) for value in first[:20]) == pytest.approx(4, abs=1e-3)


def test_a_client_is_each_of_its_points_by_weight():
    rows = np.array([[1.0, 0.5], [-1, 0], [np.nan, np.nan]])
    release = mechanism(8, 2).release([ps.Samples(rows, [1, 3, 9])] * 1500, insecure_seed=0)
    assert release.value.shape == (2, 1500, 2)
    weights = np.linspace(0, 1, 201)
    logs = mechanism(8, 2).likelihood(release, rows[:2]).log_prob(np.c_[weights, 1 - weights])
    assert weights[logs.argmax()] == pytest.approx(0.25, abs=0.03)
    assert abs(np.corrcoef(release.value[..., 0])[0, 1]) < 0.08


@pytest.mark.slow
def test_the_likelihood_serves_a_numpyro_model(release):
    likelihood = mechanism().likelihood(release)
    law = dist.MultivariateNormal

    def model():
        mean = numpyro.sample("mean", dist.Normal(0, 2).expand([2]))
        rows = likelihood.rows
        logs = law(mean, np.array(COVARIANCE)).log_prob(rows) + (rows**2).sum(axis=1) / 2
        numpyro.factor("releases", likelihood.log_prob(jax.nn.softmax(logs)))

    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=100, num_samples=100)
    mcmc.run(jax.random.key(0))
    assert mcmc.get_samples()["mean"].mean(axis=0) == pytest.approx(MEAN, abs=0.12)


@pytest.mark.filterwarnings("ignore::privsample_ppl.ClientWarning")
def test_one_clients_points_change_nothing_in_anothers_release():
    others = [ps.Samples(PUBLIC[at : at + 3]) for at in range(50)]
    values = [
        mechanism().release([ps.Samples(points), *others], insecure_seed=0).value[1:]
        for points in [*HOSTILE, PUBLIC]
    ]
    assert all((each == values[0]).all() for each in values)


def test_shuffled_values_keep_their_index_and_lose_their_order():
    clients = [ps.Samples([[x, 0]]) for x in np.linspace(-2, 2, 400)]
    plain, mixed = (mechanism().release(clients, insecure_seed=0, shuffle=s) for s in (False, True))
    assert sorted(plain.index) == sorted(mixed.index)
    assert (mixed.value == PUBLIC[mixed.index]).all()
    trend = [stats.spearmanr(each.value[:, 0], range(400))[0] for each in (plain, mixed)]
    assert trend[0] > 0.5 > 0.15 > abs(trend[1])


def test_bad_rows_are_left_out_and_one_good_row_moves_little(release, estimate):
    extreme = release.value[release.value[:, 0].argmax()]
    with pytest.warns(ps.UtilityWarning, match="Left out"):
        found = mechanism().estimate([release, extreme, [1e300, 0], [np.nan, 1], "text", [1, 2, 3]])
    assert sorted(found.left_out.values()) == [2, 2]
    assert found.num_releases == 2001
    line = estimate.mean("a")
    assert abs(found.mean("a").estimate - line.estimate) < (line.high - line.low) / 10


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: released(30), "too few"),
        (lambda: released(2000, mean=[5, 0]), "outside the public range in 'a'"),
        (lambda: [released(2000), np.tile(PUBLIC[0], (300, 1))], "do not fit"),
    ],
)
@pytest.mark.slow
def test_it_says_when_it_cannot_be_trusted(make, said):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        doubts = mechanism().estimate(make()).doubts
    assert said in " ".join(doubts)
    assert [str(each.message) for each in caught] == list(doubts)


@pytest.mark.slow
def test_a_reference_may_be_a_distribution_and_the_mechanism_can_be_made_twice():
    one, other = (
        ps.PopulationMechanism(ps.PureLDP(3), ps.Neighborhood(stats.poisson(3))) for _ in range(2)
    )
    release = one.release([ps.Samples([3, 6])] * 2000, insecure_seed=0)
    assert release.value.dtype.kind == "i"
    assert other.estimate(release).mean("x").estimate == pytest.approx(4.5, abs=0.2)


def test_errors_name_the_remedy(release, estimate):
    energy = ps.EnergyMechanism(ps.PureLDP(1), ps.Neighborhood(ps.Samples(PUBLIC)))
    for call, said in (
        (lambda: energy.estimate(release), "PopulationMechanism"),
        (lambda: mechanism().estimate(release.value + 1), "2,000 rows that this mechanism cannot"),
        (lambda: mechanism().estimate([]), "got none"),
        (lambda: mechanism().release(ps.Samples(PUBLIC), "nuts"), "Leave out method"),
        (lambda: estimate.mean("c"), r"\['a', 'b'\]"),
        (lambda: estimate.mean(lambda row: "yes"), "one number"),
        (lambda: estimate.mean("a", 90), "write 0.9"),
        (lambda: estimate.synthetic(0), "count"),
    ):
        with pytest.raises((TypeError, ValueError), match=said):
            call()


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: mechanism(1), "band differs"),
        (lambda: mechanism(8, 2), "band differs"),
        (lambda: like(ps.PopulationMechanism, PUBLIC[::-1]), "another reference"),
        (lambda: like(ps.EnergyMechanism, PUBLIC), "not a population mechanism's"),
    ],
)
def test_the_release_of_another_mechanism_is_refused_though_its_values_fit(release, make, said):
    other = make().release(ps.Samples(PUBLIC[:1]), insecure_seed=0)
    assert np.isin(other.value, PUBLIC).all()
    for call in (mechanism().estimate, mechanism().likelihood):
        with pytest.raises(ValueError, match=said):
            call([release, other])


def like(kind, points):
    """A mechanism with the very band of `mechanism()`."""
    reference = ps.Samples({"a": points[:, 0], "b": points[:, 1]})
    return kind(ps.PureLDP(4), ps.Neighborhood(reference, mechanism().universe.gamma))


def test_values_that_show_another_list_are_refused_and_cannot_stop_the_others(release):
    # Most of these are candidates, but a fifth pair one candidate's cell with another's.
    other = np.r_[release.value[:400], np.c_[PUBLIC[:100, 0], PUBLIC[100:200, 1]]]
    for releases in (other, list(other)):
        with pytest.raises(ValueError, match=r"100 rows .* among 500, so another one made them"):
            mechanism().likelihood(releases, PUBLIC[:2])
    alone = mechanism().likelihood(release, PUBLIC[:2]).log_prob(np.eye(2))
    with pytest.warns(ps.UtilityWarning, match="500 of 2,500 rows .* another mechanism"):
        together = mechanism().likelihood([release, other], PUBLIC[:2]).log_prob(np.eye(2))
    assert (together == alone).all()


@pytest.mark.slow
def test_a_population_far_from_the_public_rows_but_within_their_range_raises_a_doubt():
    random = np.random.default_rng(0)
    public, rows = random.uniform(-1, 1, (1000, 6)), random.normal(0, 0.2, (3000, 1, 6))
    own = ps.PopulationMechanism(ps.PureLDP(4), ps.Neighborhood(ps.Samples(public), 20))
    release = own.release([ps.Samples(row) for row in rows], insecure_seed=0)
    with pytest.warns(ps.UtilityWarning) as caught:
        own.estimate(release)
    assert any("far from the public rows" in str(each.message) for each in caught)
