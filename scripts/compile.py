"""Compiles the P4 and eBPF sources, whose outputs are committed so that users need no compiler.

Beside each output goes `sources.sha256`, which a test compares with the sources as they are now.
"""

import argparse
import hashlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PROGRAMS = [ROOT / "p4" / "quench.p4", ROOT / "examples" / "own-program" / "router.p4"]
CONTROLS = ROOT / "p4" / "include" / "quench"
BPF = ROOT / "host-agent" / "bpf"


def digest(folder: Path, libraries: list[Path]) -> str:
    """The hash of each source in `folder` and `libraries`, as `sha256sum` prints it in `folder`."""
    paths = [path for each in (folder, *libraries) for path in sorted(each.iterdir())]
    return "".join(
        f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {os.path.relpath(path, folder)}\n"
        for path in paths
        if path.suffix in (".p4", ".c", ".h")
    )


def strip(node: object) -> object:
    """Leaves out p4c's notes of paths and source fragments."""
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


def compile_p4(source: Path, scratch: Path) -> None:
    program, info = scratch / f"{source.stem}.json", scratch / f"{source.stem}.p4info.txtpb"
    command = ["p4c-bm2-ss", "--Werror", "-I", str(CONTROLS.parent), "-o", str(program)]
    command += ["--p4runtime-files", str(info), source.name]
    run(command, source.parent, "install p4lang's p4c package")
    program.write_text(json.dumps(strip(json.loads(program.read_text())), indent=1) + "\n")


def compile_bpf(scratch: Path) -> None:
    flags = ["-target", "bpfel", "-O2", "-g", "-fdebug-compilation-dir=.", "-Wall", "-Werror"]
    for source in sorted(BPF.glob("*.bpf.c")):
        output = str(scratch / source.with_suffix(".o").name)
        run(["clang", *flags, "-c", source.name, "-o", output], BPF, "apt install clang")
        run(["llvm-strip", "--strip-debug", output], BPF, "apt install llvm")


def rewrite(folder: Path, libraries: list[Path], build: Callable[[Path], None]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        build(Path(scratch))
        (folder / "compiled").mkdir(exist_ok=True)
        for output in Path(scratch).iterdir():
            shutil.copyfile(output, folder / "compiled" / output.name)
    (folder / "compiled" / "sources.sha256").write_text(digest(folder, libraries))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=["p4", "bpf"])
    if parser.parse_args().target == "bpf":
        rewrite(BPF, [], compile_bpf)
    else:
        for source in PROGRAMS:
            rewrite(source.parent, [CONTROLS], partial(compile_p4, source))


if __name__ == "__main__":
    main()
