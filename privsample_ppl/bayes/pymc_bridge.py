"""The front door for PyMC's models. PyMC is optional, so it is imported only when one comes."""

import importlib.util
from typing import Any

from privsample_ppl.bayes.model import Model
from privsample_ppl.progress import status


@status("Reading the PyMC model")
def from_pymc(public_model: Any) -> Model:
    """A PyMC or Bambi model that was built on public data, as a `Model`.

    Its priors are fixed as they are now, so those that Bambi scales to its data stay public.
    `posterior` and `likelihood` take private data by the names of `pm.Data` containers and
    observed variables. Or they take a second model that was built on private data, of which they
    use only the likelihood.

    The first call imports PyMC's JAX interface, which sets JAX's precision to PyTensor's for the
    rest of the process. That is float64 by default.

    Args:
        public_model: Built on public data, or on stand-ins with any number of rows.
    """
    if importlib.util.find_spec("pymc") is None:
        raise ImportError("from_pymc needs PyMC. Run: pip install 'privsample-ppl[pymc]'")
    from privsample_ppl.bayes.pymc_models.model import PyMCModel

    return PyMCModel(public_model)
