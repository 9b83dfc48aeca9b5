"""Compilations, several devices, and several processes."""

import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import privsample_ppl as ps
from tests.exact import Shift

SCRIPT = """
import json, sys
import jax
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if len(sys.argv) > 2:
    address, process = sys.argv[2:]
    jax.distributed.initialize(address, 2, int(process), coordinator_bind_address=address)
import numpy as np, numpyro.distributions as dist, privsample_ppl as ps
from privsample_ppl.pools import density_suggestions as pool

used, score = set(), pool._score_own
def spy(*args):
    result = score(*args)
    used.update(s.device.id for s in result.addressable_shards if len(s.data) < len(result))
    return result
pool._score_own = spy

mechanism = ps.ClipMechanism(ps.PureLDP(2), ps.Neighborhood(dist.Normal(), 4))
signs = np.resize([1.0, -1.0], 1001 + 2 * jax.process_index())
clients = dist.Normal(2 * signs)
methods = ["pool"] if len(sys.argv) > 2 else ["pool", "slice"]
releases = {method: mechanism.release(clients, method, insecure_seed=0) for method in methods}
seeded = {method: (signs * release.value).tolist() for method, release in releases.items()}
if len(sys.argv) == 2:
    from privsample_ppl.mcmc.tempering import release as tempered
    homes, plan = [], tempered.pilot
    tempered.pilot = lambda *args: homes.append(jax.config.jax_default_device.id) or plan(*args)
    far = ps.ClipMechanism(ps.PureLDP(18), ps.Neighborhood(dist.Normal(), 9000))
    means = np.array([-2.0, 0.0, 1.0, 2.0])
    values = far.release([dist.Normal(mean, 0.05) for mean in means], "nuts", insecure_seed=0).value
    assert sorted(homes) == [0, 0, 1, 2] and np.allclose(values, means, atol=0.25)
secret = mechanism.release(clients).value.tolist()
print(json.dumps([seeded, secret, sorted(used), jax.device_count()]))
"""


def start(*arguments):
    # A proxy must not stand between two processes on this machine.
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    command = [sys.executable, "-c", SCRIPT, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, env=environment)


def finish(*processes):
    try:
        outputs = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def assert_exact(seeded):
    mechanism = ps.ClipMechanism(ps.PureLDP(2), ps.Neighborhood(dist.Normal(), 4))
    for method, values in seeded.items():
        route = mechanism._route(method)
        band = route.band if route else mechanism.band
        assert stats.kstest(values, Shift(2, band.lower, band.upper).cdf).pvalue > 0.001
        assert stats.kstest(values, stats.norm.cdf).pvalue < 1e-9  # as if clients were mixed up
        assert len(set(values)) > 0.99 * len(values)


@pytest.mark.slow
def test_clients_are_sharded_over_the_devices():
    ((seeded, _, used, _),) = finish(start(3))
    assert used == [0, 1, 2]
    assert_exact(seeded)


@pytest.mark.slow
def test_two_processes_bring_their_own_clients_and_secrets():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    one, other = finish(*(start(2, address, process) for process in (0, 1)))
    for (seeded, secret, used, devices), clients in ((one, 1001), (other, 1003)):
        assert (len(secret), len(used), devices) == (clients, 2, 4)
        assert_exact(seeded)
    assert not set(one[2]) & set(other[2])
    assert len(set(one[1]) & set(other[1])) < 10  # In float32, a few agree by chance.


@pytest.fixture
def compilations():
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("method", ["pool", pytest.param("slice", marks=pytest.mark.slow)])
def test_another_client_or_budget_compiles_nothing(compilations, method):
    universe = ps.Neighborhood(dist.Laplace(np.zeros(7)).to_event(1), 4)
    clients = [dist.Normal(np.full((5, 7), mean)).to_event(1) for mean in (0.1, 0.2)]
    compilations.clear()
    ps.ClipMechanism(ps.PureLDP(1), universe).release(clients[0], method)
    assert compilations
    compilations.clear()
    ps.ClipMechanism(ps.PureLDP(1), universe).release(clients[1], method)
    ps.MixtureMechanism(ps.PureLDP(1.05), universe).release(clients[1], method)
    assert compilations == []
