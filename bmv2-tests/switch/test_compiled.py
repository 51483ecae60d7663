"""The compilers' committed output must be that of the sources as they are."""

import hashlib
import re

import pytest

from harness import ROOT

# Each folder of output, with the rule that rewrites it and its top-level sources.
OUTPUTS = {
    "p4/compiled": ("p4", "p4/quench.p4"),
    "p4/compiled/tofino": ("tofino", "p4/tofino/quench.p4"),
    "p4/compiled/tofino2": ("tofino", "p4/tofino/quench.p4"),
    "bmv2-tests/tofino/compiled": ("p4", "bmv2-tests/tofino/wrapper.p4"),
    "bmv2-tests/programs/compiled": ("p4", "bmv2-tests/programs/*.p4"),
    "examples/own-program/compiled": ("p4", "examples/own-program/router.p4"),
    "examples/own-marker/compiled": ("p4", "examples/own-marker/marker.p4"),
    "examples/papers/compiled": ("p4", "examples/papers/rate-marker.p4"),
    "host-agent/bpf/compiled": ("bpf", "host-agent/bpf/*.bpf.c"),
}


def included(path):
    text = path.read_text()
    beside = [path.parent / name for name in re.findall(r'#include "(.+)"', text)]
    controls = [ROOT / "p4/include" / name for name in re.findall(r"#include <(quench/.+)>", text)]
    return {each.resolve() for each in beside + controls}


@pytest.mark.parametrize("output", OUTPUTS)
def test_the_hash_of_the_sources_is_current(output):
    (rule, pattern), folder = OUTPUTS[output], ROOT / output
    lines = map(str.split, (folder / "sources.sha256").read_text().splitlines())
    recorded = {(folder.parent / name).resolve(): digest for digest, name in lines}
    sources = set(ROOT.glob(pattern)).union(*map(included, recorded))
    actual = {path: hashlib.sha256(path.read_bytes()).hexdigest() for path in sources}
    assert recorded == actual, f"the sources changed; run `make {rule}`"


def test_the_outputs_hold_no_path_and_no_source_fragment():
    traces = (b"source_info", b"source_fragment", b'"program"', b"/usr/", b"/home/", b"/opt/")
    for path in [path for folder in OUTPUTS for path in ROOT.glob(f"{folder}/*.*")]:
        for trace in traces:
            assert trace not in path.read_bytes(), path
