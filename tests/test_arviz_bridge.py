import subprocess
import sys

import pytest


@pytest.mark.slow
@pytest.mark.parametrize(
    "start",
    [
        "import privsample_ppl.arviz_bridge",
        "import arviz, privsample_ppl as ps; ps.ClippedDistribution",
        "import arviz, privsample_ppl.bayes",
    ],
)
def test_numpyro_works_in_a_process_that_needed_arviz_first(start):
    code = f"""
{start}
import numpyro.distributions
with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
    numpyro.factor("weight", 1.0)
assert "weight" in sites
"""
    subprocess.run([sys.executable, "-c", code], check=True)
