"""The JSON Schemas under a real validator. The Rust tests compare them with the parser."""

import json

import jsonschema
import pytest
import yaml

from harness import ROOT

SAMPLES = ROOT / "crates/scenario/tests/samples"
KINDS = ["policy", "fabric", "scenario"]


def schema(kind):
    return json.loads((ROOT / f"schemas/{kind}.schema.json").read_text())


def errors(kind, text):
    found = jsonschema.Draft7Validator(schema(kind)).iter_errors(yaml.safe_load(text))
    return [error.message for error in found]


def edited(kind, old, new):
    text = (SAMPLES / f"{kind}.yaml").read_text()
    assert old in text
    return text.replace(old, new)


@pytest.mark.parametrize("kind", KINDS)
def test_a_schema_is_valid_and_takes_the_values_that_it_suggests(kind):
    whole = schema(kind)
    jsonschema.Draft7Validator.check_schema(whole)
    for definition in whole["definitions"].values():
        for example in definition.get("examples", []):
            jsonschema.validate(example, {**definition, "definitions": whole["definitions"]})


@pytest.mark.parametrize(
    "path",
    sorted([*ROOT.glob("examples/**/*.yaml"), *SAMPLES.glob("*.yaml")]),
    ids=lambda path: str(path.relative_to(ROOT)),
)
def test_an_example_fits_exactly_one_schema(path):
    found = [errors(kind, path.read_text()) for kind in KINDS]
    assert found.count([]) == 1, found


@pytest.mark.parametrize(
    ("kind", "old", "new"),
    [
        ("policy", "version: 1", "version: '1'\n$schema: policy.schema.json\nx-k: 9 pkt"),
        ("policy", "dctcp", "DCTCP"),
        ("policy", "adaptive", "Adaptive"),
        ("policy", "at: enqueue", "at: enQUEUE"),
        ("policy", "reaction: qcn", "reaction: QCN"),
        ("policy", "1/128", "0.0078125"),
        ("policy", "[26, cs3]", "['26', AF31]"),
        ("policy", "[26, cs3]", "[24-31, ef]"),
        ("policy", "[26, cs3]", "all but 46"),
        ("policy", "adaptive", "adaptive from 3%"),
        ("policy", "150 pkt", "2 ms (24 pkt)"),
        ("fabric", "100 us", "20us..100us"),
        ("fabric", "100 Mb/s", "10GE"),
        ("fabric", "id: 2", "id: '2'"),
        ("fabric", "embedded", "Embedded"),
        ("fabric", "100 us", "0"),
        ("fabric", "100 Mb/s", "100\N{NO-BREAK SPACE}MBit"),
        ("scenario", "kind: udp", "kind: UDP"),
    ],
)
def test_other_spellings_are_taken(kind, old, new):
    assert errors(kind, edited(kind, old, new)) == []


@pytest.mark.parametrize(
    ("kind", "old", "new"),
    [
        ("policy", "version: 1", ""),
        ("policy", "150 pkt", "150"),
        ("policy", "150 pkt", "'150'"),
        ("policy", "qeq:", "qeg:"),
        ("policy", "dctcp", "bbr"),
        ("policy", "at: enqueue", "max: 9 pkt"),
        ("fabric", "id: 2", "id: 511"),
        ("fabric", "key: controller.key,", ""),
        ("fabric", "100 Mb/s", "100M"),
        ("scenario", "buffer:", "rtt: 1 ms\n  buffer:"),
        ("scenario", "k: 200 pkt", "k: 200"),
    ],
)
def test_mistakes_are_refused(kind, old, new):
    assert errors(kind, edited(kind, old, new))
