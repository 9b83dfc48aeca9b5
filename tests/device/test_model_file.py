"""A model file's public part runs before any request, and its private part only after consent."""

import os

import pytest

from privsample_ppl.device.joining import join
from privsample_ppl.device.model_file import DeviceModel
from privsample_ppl.privacy.ledger import Ledger

LINE = """
import numpy as np, numpyro, numpyro.distributions as dist
import privsample_ppl as ps

def line(x, y=None):
    intercept = numpyro.sample("intercept", dist.Normal(0.0, 10.0))
    slope = numpyro.sample("slope", dist.Normal(0.0, 10.0))
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", dist.Normal(intercept + slope * x, 1.0), obs=y)

hierarchy = ps.bayes.Hierarchy(line, ["intercept", "slope"], ["y"], [{"x": np.arange(3.0)}] * 64)
print("a secret")
client = {"x": np.zeros(3), "y": np.full(3, 30.0)}
"""


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "me.py").write_text(text, "utf-8")
        return tmp_path / "me.py"

    return write


def test_the_lines_below_the_hierarchy_wait(write, tmp_path):
    (tmp_path / "beside_the_device_model.py").write_text("hierarchy = 1")
    model = DeviceModel(
        write(
            '"""É."""\n'
            "from __future__ import annotations\n"
            "import dataclasses\n"
            "from beside_the_device_model import hierarchy\n"
            "hierarchy += 1\n"
            "@dataclasses.dataclass\n"
            "class Row:\n"
            "    hierarchy: Undefined = 0\n"
            "with open(__file__ + '.txt') as file:\n"
            "    client = file.read()\n"
        )
    )
    assert (model.hierarchy, model.has_early_client) == (2, False)
    with pytest.raises(ValueError, match="at line 9 with FileNotFoundError"):
        model.client()
    (tmp_path / "me.py.txt").write_text("private")
    assert model.client() == "private"


def test_a_client_above_the_hierarchy_is_noticed(write):
    model = DeviceModel(write("client = 1\nhierarchy = 2"))
    assert (model.has_early_client, model.client()) == (True, 1)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("hierarchy = 1\nclients = 2", "does not define client"),
        ("hierarchy = 1\ndef main():\n    client = 2", "does not define client"),
        ("client = 1", "does not define hierarchy"),
        ("hierarchy = 1\nclient = (", "SyntaxError"),
        ("\nhierarchy = 1 / 0\nclient = 2", "at line 2 with ZeroDivisionError"),
    ],
)
def test_a_mistake_that_no_data_could_mend_is_refused(write, text, words):
    with pytest.raises(ValueError, match=words):
        DeviceModel(write(text))


def test_a_broken_model_file_is_refused_before_any_request(write, collector, ledger):
    with pytest.raises(ValueError, match="does not define client"):
        join(collector.url, write("hierarchy = 1"), ledger=ledger, yes=True)
    with pytest.raises(ValueError, match="has ended"):
        join(collector.url, write("import os\nos._exit(0)"), ledger=ledger, yes=True)
    assert collector.seen == []


@pytest.mark.slow
def test_a_model_answers_from_its_data_and_leaves_no_trace(
    write, collector, tmp_path, monkeypatch, capfd
):
    # The wait has tests of its own. Here the child gets all the time that it needs.
    monkeypatch.setattr("privsample_ppl.device.joining._sleep_until", lambda moment: None)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))
    del collector.round["questions"][1]
    collector.ask_for(20)
    options = {"ledger": tmp_path / "ledger.db", "budget": 40, "yes": True, "delay": 600}
    answer = join(collector.url, write(LINE), **options)
    assert answer.record.value[0] > 0.3  # Its outcomes call for a larger intercept.
    assert (capfd.readouterr().out, sorted(os.listdir(tmp_path))) == ("", ["ledger.db", "me.py"])
    with pytest.raises(ValueError, match=r"ps\.bayes\.Hierarchy.*got NoneType"):
        join(collector.url, write("hierarchy = None\nclient = {}"), **options)
    assert len(collector.seen) == 2

    collector.round["study"], collector.round["subject"]["observed"] = "0" * 32, ["income"]
    with pytest.raises(ValueError, match="about this model"):
        join(collector.url, write(LINE), **options)
    assert Ledger(tmp_path / "ledger.db").spent() == 20
