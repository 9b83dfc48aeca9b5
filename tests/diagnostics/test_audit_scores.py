import numpy as np
import pytest
from scipy import stats

import privsample_ppl as ps
from privsample_ppl.mechanisms import base

UNIVERSE = ps.Neighborhood(ps.Samples(np.random.default_rng(0).normal(size=(300, 4))))
FAR = ps.Samples([[1e300, 0, 0, 0]]), ps.Samples([[-3, 0, 0, 0], [np.nan] * 4])


@pytest.mark.slow
def test_an_audit_of_the_energy_mechanism_nears_its_epsilon_from_below():
    mechanism = ps.EnergyMechanism(ps.PureLDP(1), UNIVERSE)
    assert 0.9 < ps.diagnostics.audit(mechanism, *FAR, num_releases=16_000, seed=0).epsilon < 1


def test_the_population_mechanism_is_audited():
    mechanism = ps.PopulationMechanism(ps.PureLDP(1), UNIVERSE)
    assert 0.7 < ps.diagnostics.audit(mechanism, *FAR, num_releases=4000, seed=0).epsilon < 1


def test_the_audit_catches_a_lottery_with_too_wide_a_band(monkeypatch):
    real, wide = base.release_from, ps.Band.between(0.3, 2.5)
    monkeypatch.setattr(base, "release_from", lambda *given: real(*given[:2], wide, *given[3:]))
    mechanism = ps.EnergyMechanism(ps.PureLDP(1), UNIVERSE)
    assert "BREACHES" in repr(ps.diagnostics.audit(mechanism, *FAR, num_releases=1000, seed=0))


def test_densities_from_outside_jax_are_audited():
    mechanism = ps.ClipMechanism(ps.PureLDP(2), ps.Neighborhood(stats.norm(), 3))
    clients = stats.norm(3), stats.norm(-3)
    assert 1.2 < ps.diagnostics.audit(mechanism, *clients, num_releases=400, seed=0).epsilon < 2
    with pytest.raises(TypeError, match="EnergyMechanism"):
        ps.diagnostics.audit(mechanism, ps.Samples([1.0]), clients[0])
