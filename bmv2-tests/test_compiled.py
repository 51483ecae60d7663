"""The compilers' committed output must be that of the sources as they are."""

import hashlib

import pytest

from harness import ROOT


@pytest.mark.parametrize(("folder", "rule"), [("p4", "p4"), ("host-agent/bpf", "bpf")])
def test_the_hash_of_the_sources_is_current(folder, rule):
    lines = (ROOT / folder / "compiled/sources.sha256").read_text().splitlines()
    recorded = {name: digest for digest, name in map(str.split, lines)}
    sources = [path for path in (ROOT / folder).iterdir() if path.suffix in (".p4", ".c", ".h")]
    actual = {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in sources}
    assert recorded == actual, f"the sources changed; run `make {rule}`"


def test_the_outputs_hold_no_path_and_no_source_fragment():
    for path in [*ROOT.glob("p4/compiled/*"), *ROOT.glob("host-agent/bpf/compiled/*")]:
        for trace in (b"source_info", b"source_fragment", b'"program"', b"/usr/", b"/home/"):
            assert trace not in path.read_bytes(), path
