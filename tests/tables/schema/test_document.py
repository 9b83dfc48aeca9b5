"""A Table Schema as a file, and the codebook that follows from it alone."""

import json
import socket

import pytest

import privsample_ppl as ps
from privsample_ppl.tables import Schema
from tests.tables.schema.forms import FORM

AGE = {"name": "age", "type": "integer", "constraints": {"minimum": 0, "maximum": 99}}


def field(**entry):
    return Schema({"fields": [{"name": "x", **entry}]}).codebook().fields[0]


def between(low, high, **more):
    return {"minimum": low, "maximum": high, **more}


def test_a_saved_schema_keeps_every_property(tmp_path):
    document = FORM | {"title": "Déplacements"}
    Schema(document).save(tmp_path / "form.json")
    assert json.loads((tmp_path / "form.json").read_bytes()) == document
    assert Schema.load(tmp_path / "form.json").to_json() == Schema(document).to_json()


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        ({"type": "integer", "constraints": between(1, 5)}, ("ordered", 1, 5, (1, 2, 3, 4, 5))),
        ({"type": "integer", "constraints": between("0", "99")}, ("count", 0, 99, ())),
        ({"type": "year", "constraints": between(1900, 2020)}, ("count", 1900, 2020, ())),
        (
            {"type": "integer", "constraints": {"exclusiveMinimum": -30, "exclusiveMaximum": 0}},
            ("number", -29, -1, ()),
        ),
        ({"type": "number", "constraints": {"enum": [1, 0.5]}}, ("ordered", 0.5, 1, (0.5, 1))),
        ({"constraints": {"enum": ["b", "a"]}, "enumOrdered": True}, ("ordered", 0, 1, ("b", "a"))),
        ({"type": "string", "categories": ["07", "7"]}, ("category", 0, 1, ("07", "7"))),
        (
            {"type": "integer", "categories": [2, 1, 9], "missingValues": ["9"], "format": None},
            ("category", 1, 2, (1, 2)),
        ),
        (
            {
                "type": "date",
                "format": "fmt:%d/%m/%Y",
                "constraints": between("02/01/1970", "1970-02-01"),
            },
            ("date", 1, 31, ()),
        ),
        ({"type": "yearmonth", "constraints": between("1970-01", "1971-01")}, ("date", 0, 365, ())),
        (
            {"type": "integer", "constraints": between(1, 5), "missingValues": ["3", "5"]},
            ("ordered", 1, 4, (1, 2, 4)),
        ),
        ({"type": "time"}, ("number", 0, 86_399, ())),
        ({"type": "boolean"}, ("boolean", 0, 1, ("False", "True"))),
    ],
)
def test_the_types_of_both_versions(entry, expected):
    found = field(**entry)
    assert (found.kind, found.low, found.high, found.levels) == expected


def test_only_a_required_field_is_never_blank():
    assert field(type="boolean").blank
    assert not field(type="boolean", constraints={"required": "true"}).blank
    assert not field(type="boolean", missingValues=[]).blank


def test_what_cannot_be_honoured_is_named_and_never_run(monkeypatch):
    monkeypatch.setattr(socket, "socket", None)
    fields = [
        {"name": "id", "type": "string"},
        {"name": "code", "categories": ["a" * 99], "constraints": {"pattern": "(a+)+b"}},
        {
            "name": "day",
            "type": "date",
            "format": "%c",
            "constraints": between("2020-01-01", "2021-01-01"),
        },
        {"name": "spot", "type": "geopoint"},
        {"name": "remark", "type": "string"},
        AGE | {"unit": "years"},
    ]
    document = {"fields": fields, "primaryKey": "id", "foreignKeys": [{"fields": "code"}]}
    with pytest.warns(ps.UtilityWarning) as caught:
        codebook = Schema({"resources": [{"schema": document}]}).codebook()
    said = " ".join(str(each.message) for each in caught)
    for part in (
        "'foreignKeys' of the schema",
        "'constraints.pattern' of 'code'",
        "'format' of 'day'",
        "'unit' of 'age'",
        "'id' (unique)",
        "'spot' (of the type 'geopoint')",
        "'remark', as free text",
    ):
        assert part in said
    assert [each.name for each in codebook.fields] == ["code", "day", "age"]


def follow_up(name, parent, values=(1,)):
    return {"name": name, "categories": [1, 2], "askedIf": {"field": parent, "values": values}}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ([], "at least one field"),
        (["age"], "each field to be an object"),
        ([AGE, AGE], "name of its own"),
        ([{"name": "x", "categories": "a,b"}], "Field 'x'.*categories"),
        ([{"name": "x", "type": "number"}], '\'x\' its range.*"constraints": {"minimum": 0,'),
        ([{"name": "x", "type": "date", "format": "%Y%m%d"}], '"minimum": "20000101"'),
        ([{"name": "x", "type": "list"}], '"options"'),
        ([{"name": "x", "type": "list", "options": ["a,b"]}], "another delimiter"),
        ([AGE | {"constraints": between(5, 1)}], "ascend"),
        ([AGE | {"constraints": between(0, "many")}], "'many'"),
        (
            [
                {
                    "name": "x",
                    "type": "date",
                    "format": "%y-%m-%d",
                    "constraints": between("1900-01-01", "1999-01-01"),
                }
            ],
            "1969 to 2068",
        ),
        ([follow_up("a", "b")], "to name a field"),
        ([follow_up("a", "b"), follow_up("b", "a")], "none to depend on itself"),
        ([{"name": "a", "categories": ["y"]}, follow_up("b", "a")], "such as 'y'"),
        ([{"name": str(i)} for i in range(2001)], "limit of 2,000 fields"),
        ([AGE | {"name": str(i)} for i in range(101)], "limit of 100 features"),
        ([{"name": n, "type": "list", "options": list(range(60))} for n in "ab"], "1 to 100"),
        ([{"name": "x", "categories": list(range(1001))}], "limit of 1,000 levels"),
        ([AGE | {"missingValues": list(range(101))}], "limit of 100 spellings"),
    ],
)
def test_a_schema_that_cannot_serve_is_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        Schema({"fields": fields}).codebook()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fields:\n- name: a", "Expected JSON"),
        ("[" * 100_000, "nested too deeply"),
        ('{"fields": [{"name": "a", "name": "b"}]}', "stands twice"),
        ('{"fields": [{"name": "a", "example": NaN}]}', "finite numbers"),
        ('{"schema": "https://example.org/form.json"}', "not followed"),
        (" " * (2**22 + 1), "limit of 4,194,304 bytes"),
    ],
    ids=["YAML", "deep", "repeated key", "NaN", "link", "large"],
)
def test_a_file_that_is_no_schema_is_refused(file, text, message):
    with pytest.raises(ValueError, match=rf"form\.json.*{message}"):
        Schema.load(file(text, "form.json"))
