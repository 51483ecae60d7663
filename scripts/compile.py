"""Compiles the P4 and eBPF sources, whose outputs are committed so that users need no compiler.

Beside each output goes `sources.sha256`, which a test compares with the sources as they are now.
"""

import argparse
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import tofino_report

ROOT = Path(__file__).resolve().parent.parent
PROGRAMS = [
    ROOT / "p4" / "quench.p4",
    ROOT / "examples" / "own-program" / "router.p4",
    ROOT / "examples" / "papers" / "rate-marker.p4",
]
MARKER = ROOT / "examples" / "own-marker" / "marker.p4"
TOFINO = ROOT / "p4" / "tofino" / "quench.p4"
WRAPPER = ROOT / "bmv2-tests" / "tofino" / "wrapper.p4"
SAMPLES = [
    ROOT / "bmv2-tests/programs" / f"{name}.p4"
    for name in ("router", "acl", "sketch", "punt", "numbered", "indirect")
]
INCLUDE = ROOT / "p4" / "include"
BPF = ROOT / "host-agent" / "bpf"

# Each chip has its architecture, and the size of its buffer cell in bytes.
CHIPS = {"tofino": ("tna", 80), "tofino2": ("t2na", 176)}


def with_includes(sources: list[Path]) -> list[Path]:
    """Returns the sources, and every file of the project that they include."""
    found, pending = set(), list(sources)
    while pending:
        if (path := pending.pop().resolve()) not in found and path.exists():
            found.add(path)
            for mark, name in re.findall(r'^#include (["<])(.+)[">]', path.read_text(), re.M):
                pending.append((path.parent if mark == '"' else INCLUDE) / name)
    return sorted(found)


def digest(sources: list[Path], folder: Path) -> str:
    """Returns the hashes of the sources, as `sha256sum` prints them in `folder`."""
    return "".join(
        f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {os.path.relpath(path, folder)}\n"
        for path in with_includes(sources)
    )


def strip(node: object) -> object:
    """Removes p4c's paths and source fragments, so that the output is the same everywhere."""
    if isinstance(node, dict):
        return {k: strip(v) for k, v in node.items() if k not in ("source_info", "program")}
    if isinstance(node, list):
        return [strip(item) for item in node]
    return node


def run(command: list[str], folder: Path, hint: str) -> None:
    if shutil.which(command[0]) is None:
        sys.exit(f"{command[0]} is not on PATH: {hint}")
    if subprocess.run(command, cwd=folder, check=False).returncode != 0:
        sys.exit(f"{command[0]} failed, and the committed output is unchanged")


def compile_v1model(source: Path, program: Path, *flags: str) -> None:
    command = ["p4c-bm2-ss", "--Werror", "-I", str(INCLUDE), *flags, "-o", str(program)]
    command += ["--p4runtime-files", str(program.with_name(f"{source.stem}.p4info.txtpb"))]
    run([*command, source.name], source.parent, "install p4lang's p4c package")
    program.write_text(json.dumps(strip(json.loads(program.read_text())), indent=1) + "\n")


def compile_p4(source: Path, scratch: Path) -> None:
    compile_v1model(source, scratch / f"{source.stem}.json")


def compile_samples(sources: list[Path], scratch: Path) -> None:
    for source in sources:
        compile_v1model(source, scratch / f"{source.stem}.json", "--Wdisable=unused")


def compile_wrapper(scratch: Path) -> None:
    for chip, (_, cell) in CHIPS.items():
        compile_v1model(WRAPPER, scratch / f"{chip}.json", f"-DCELL_BYTES={cell}")


def compile_tofino(chip: str, scratch: Path) -> None:
    """Compiles for one chip. The full output stays in target/, to make a device config from."""
    output, info = ROOT / "target" / chip, "quench.p4info.txtpb"
    shutil.rmtree(output, ignore_errors=True)
    output.mkdir(parents=True)
    command = [os.environ.get("TOFINO_P4C", "p4c"), "--target", chip, "--arch", CHIPS[chip][0]]
    command += ["--verbose", "1", "-I", str(INCLUDE), "-o", str(output)]
    command += ["--p4runtime-force-std-externs", "--p4runtime-files", str(output / info)]
    # Fields that wait in Tofino 2's dark containers cost stages to move there and back.
    command += ["-Xp4c=--disable-dark-allocation"]
    hint = "install a p4c that has the Tofino back end, or name yours in TOFINO_P4C"
    run([*command, TOFINO.name], TOFINO.parent, hint)
    for name in (info, "bfrt.json"):
        shutil.copyfile(output / name, scratch / name)
    (scratch / "resources.txt").write_text(tofino_report.summary(output))


def compile_bpf(scratch: Path) -> None:
    flags = ["-target", "bpfel", "-O2", "-g", "-fdebug-compilation-dir=.", "-Wall", "-Werror"]
    for source in sorted(BPF.glob("*.bpf.c")):
        output = str(scratch / source.with_suffix(".o").name)
        run(["clang", *flags, "-c", source.name, "-o", output], BPF, "apt install clang")
        run(["llvm-strip", "--strip-debug", output], BPF, "apt install llvm")


def rewrite(folder: Path, sources: list[Path], build: Callable[[Path], None]) -> None:
    """Replaces the output in `folder`, but only after `build` has succeeded."""
    with tempfile.TemporaryDirectory() as scratch:
        build(Path(scratch))
        folder.mkdir(exist_ok=True)
        for output in Path(scratch).iterdir():
            shutil.copyfile(output, folder / output.name)
    (folder / "sources.sha256").write_text(digest(sources, folder.parent))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=["p4", "tofino", "bpf"])
    target = parser.parse_args().target
    if target == "bpf":
        rewrite(BPF / "compiled", list(BPF.glob("*.bpf.c")), compile_bpf)
    elif target == "tofino":
        for chip in CHIPS:
            rewrite(ROOT / "p4" / "compiled" / chip, [TOFINO], partial(compile_tofino, chip))
    else:
        for source in PROGRAMS:
            rewrite(source.parent / "compiled", [source], partial(compile_p4, source))
        rewrite(WRAPPER.parent / "compiled", [WRAPPER], compile_wrapper)
        for sources in (SAMPLES, [MARKER]):
            rewrite(sources[0].parent / "compiled", sources, partial(compile_samples, sources))


if __name__ == "__main__":
    main()
