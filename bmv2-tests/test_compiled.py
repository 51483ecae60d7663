"""The compilers' committed output must be that of the sources as they are."""

import hashlib

import pytest

from harness import ROOT

CONTROLS = ROOT / "p4/include/quench"
RULES = {"p4": "p4", "examples/own-program": "p4", "host-agent/bpf": "bpf"}


@pytest.mark.parametrize(("folder", "rule"), RULES.items())
def test_the_hash_of_the_sources_is_current(folder, rule):
    lines = (ROOT / folder / "compiled/sources.sha256").read_text().splitlines()
    recorded = {(ROOT / folder / name).resolve(): digest for digest, name in map(str.split, lines)}
    paths = [*(ROOT / folder).iterdir(), *(CONTROLS.iterdir() if rule == "p4" else [])]
    sources = [path for path in paths if path.suffix in (".p4", ".c", ".h")]
    actual = {path: hashlib.sha256(path.read_bytes()).hexdigest() for path in sources}
    assert recorded == actual, f"the sources changed; run `make {rule}`"


def test_the_outputs_hold_no_path_and_no_source_fragment():
    for path in [path for folder in RULES for path in ROOT.glob(f"{folder}/compiled/*")]:
        for trace in (b"source_info", b"source_fragment", b'"program"', b"/usr/", b"/home/"):
            assert trace not in path.read_bytes(), path
