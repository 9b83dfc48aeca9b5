"""Typed JSON files from a stranger."""

import hashlib
import json
from typing import Annotated

import msgspec
import numpy as np
import pytest

import privsample_ppl as ps
from privsample_ppl import records


class Graph(records.Record):
    privacy: records.PrivacyRecord
    size: Annotated[int, msgspec.Meta(ge=1, le=9)]
    scale: float
    weights: records.Numbers
    edges: records.Indices

    def __post_init__(self):
        self.check_array("weights", (self.size,), 10)
        self.check_array("edges", (len(self.edges), 2), self.size - 1)


FORMAT = records.FileFormat("graph", "graph file", {1: Graph}, 300_000, "Draw it again.")
GRAPH = Graph(records.PureRecord(4), 2, 1, np.array([0.1, 2]), np.empty((0, 2), int))
TEXT = FORMAT.to_json(GRAPH)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_record_comes_back_whole(tmp_path, encoding):
    (tmp_path / "g.json").write_text(TEXT, encoding)
    graph = FORMAT.read(tmp_path / "g.json")
    assert graph.weights.tolist() == [0.1, 2]
    assert (graph.edges.shape, graph.edges.dtype) == ((0, 2), np.intp)


def test_the_digest_is_of_the_content():
    compact = (
        b'{"privacy":{"notion":"pure","epsilon":4.0},"size":2,"scale":1.0,"weights":[0.1,2.0],'
        b'"edges":[]}'
    )
    shuffled = FORMAT.parse(json.dumps(json.loads(TEXT), sort_keys=True), "g")
    assert records.digest(GRAPH) == records.digest(shuffled) == hashlib.sha256(compact).hexdigest()


@pytest.mark.parametrize(
    "privacy", [ps.PureLDP(1), ps.ApproxLDP(1, 0.1), ps.GaussianLDP(2), ps.ShuffledDP(1, 0.1, 9)]
)
def test_a_budget_comes_back_whole(privacy):
    text = FORMAT.to_json(msgspec.structs.replace(GRAPH, privacy=records.privacy_record(privacy)))
    assert FORMAT.parse(text, "g").privacy.to_notion() == privacy


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("format", '"other"', '"format": "graph"'),
        ("version", "true", "version"),
        ("band", "1", "unknown field `band`"),
        ("\\u001b[2J", "1", r"unknown field `\\x1b"),
        ("size", '2, "size": 3', "'size' stands twice"),
        ("size", "10", "at size: .*<= 9"),
        ("scale", "NaN", "at scale: .*NaN"),
        ("scale", "1e999", "at scale: .*infinity"),
        ("scale", "9" * 400, "at scale|too large"),
        ("privacy", '{"notion": "os.system"}', "at privacy.notion"),
        ("privacy", '{"notion": "pure", "epsilon": -1}', "at privacy: .*epsilon"),
        ("weights", "[1]", r"weights to have the shape \(2,\)"),
        ("weights", "[1, 11]", "weights .* at most 10; got 11"),
        ("weights", f"[1, {'9' * 400}]", "at weights"),
        ("weights", "[1, true]", "at weights"),
        ("weights", "[1, [2]]", "at weights"),
        ("weights", "[1, -Infinity]", "at weights"),
        ("weights", "[" * 40 + "1" + "]" * 40, "weights"),
        ("weights", "[" * 100 + "1" + "]" * 100, "weights"),
        ("weights", "[" * 200_000, "nested too deeply|Expecting value"),
        ("weights", " " * 300_000, "limit of 300,000 bytes"),
        ("edges", "[[0, 0.5]]", "at edges: .*whole"),
        ("edges", "[[0, 2]]", "edges .* at most 1"),
    ],
    ids=lambda text: text[:12],
)
def test_a_bad_file_is_refused_with_the_field_and_the_remedy(key, value, message):
    others = {name: each for name, each in json.loads(TEXT).items() if name != key}
    text = f'{json.dumps(others)[:-1]}, "{key}": {value}}}'
    with pytest.raises(ValueError, match=f"^g is not a valid graph file: .*({message}).*again.$"):
        FORMAT.parse(text, "g")


def test_a_later_version_asks_for_an_upgrade():
    with pytest.raises(ValueError, match=r"version 2 .* up to version 1\. Upgrade"):
        FORMAT.parse('{"format": "graph", "version": 2, "new": 1}', "g")


def test_a_file_that_could_not_be_read_is_not_written():
    with pytest.raises(ValueError, match="the limit is 50"):
        records.FileFormat("graph", "graph file", {1: Graph}, 50, "").to_json(GRAPH)
