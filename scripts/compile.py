"""Compiles the P4 and eBPF sources, whose outputs are committed so that users need no compiler.

Beside each output goes `sources.sha256`, which a test compares with the sources as they are now.
"""

import argparse
import hashlib
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
P4 = ROOT / "p4"
BPF = ROOT / "host-agent" / "bpf"


def digest(folder: Path) -> str:
    """The hash of each source in `folder`, as `sha256sum` prints it."""
    sources = sorted(path for path in folder.iterdir() if path.suffix in (".p4", ".c", ".h"))
    return "".join(f"{hashlib.sha256(s.read_bytes()).hexdigest()}  {s.name}\n" for s in sources)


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


def compile_p4(scratch: Path) -> None:
    program, info = scratch / "quench.json", scratch / "quench.p4info.txtpb"
    command = ["p4c-bm2-ss", "--Werror", "-o", str(program), "--p4runtime-files", str(info)]
    run([*command, "quench.p4"], P4, "install p4lang's p4c package")
    program.write_text(json.dumps(strip(json.loads(program.read_text())), indent=1) + "\n")


def compile_bpf(scratch: Path) -> None:
    flags = ["-target", "bpfel", "-O2", "-g", "-fdebug-compilation-dir=.", "-Wall", "-Werror"]
    for source in sorted(BPF.glob("*.bpf.c")):
        output = str(scratch / source.with_suffix(".o").name)
        run(["clang", *flags, "-c", source.name, "-o", output], BPF, "apt install clang")
        run(["llvm-strip", "--strip-debug", output], BPF, "apt install llvm")


def main() -> None:
    targets = {"p4": (P4, compile_p4), "bpf": (BPF, compile_bpf)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=targets)
    folder, build = targets[parser.parse_args().target]
    with tempfile.TemporaryDirectory() as scratch:
        build(Path(scratch))
        (folder / "compiled").mkdir(exist_ok=True)
        for output in Path(scratch).iterdir():
            shutil.copyfile(output, folder / "compiled" / output.name)
    (folder / "compiled" / "sources.sha256").write_text(digest(folder))


if __name__ == "__main__":
    main()
