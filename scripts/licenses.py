"""Prints the licenses of all that the program is built from, as the package's copyright file.

It fails if a crate's terms do not allow a binary under Apache-2.0.
"""

import json
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
PERMISSIVE = {"0BSD", "Apache-2.0", "BSD-2-Clause", "BSD-3-Clause", "BSL-1.0", "CC0-1.0", "ISC"}
PERMISSIVE |= {"MIT", "MIT-0", "Unicode-3.0", "Unlicense", "Zlib"}
# The MPL covers only the crate's own files, which are used unchanged.
ALLOWED = PERMISSIVE | {"MPL-2.0"}
INTRODUCTION = """Quench is under the Apache License 2.0: /usr/share/common-licenses/Apache-2.0.
Its eBPF programs are under BSD-2-Clause or GPL-2.0-only.

It is built from the crates below, unchanged. The source of each is on crates.io."""


def is_allowed(expression: str) -> bool:
    """Evaluates an SPDX expression, in which AND binds more tightly than OR."""
    while inner := re.search(r"\(([^()]*)\)", expression):
        expression = expression.replace(inner[0], "MIT" if is_allowed(inner[1]) else "refused")
    choices = (choice.split(" AND ") for choice in re.split(r" OR |/", expression))
    return any(all(term.split(" WITH ")[0].strip() in ALLOWED for term in it) for it in choices)


def cargo(*arguments: str) -> str:
    return subprocess.check_output(["cargo", *arguments, "--locked"], cwd=ROOT, text=True)


def crates() -> list[dict[str, Any]]:
    tree = cargo("tree", "--package=quench", "--edges=normal", "--prefix=none")
    used = {tuple(line.split()[:2]) for line in tree.splitlines()}
    listed = json.loads(cargo("metadata", "--format-version=1"))["packages"]
    return [it for it in listed if it["source"] and (it["name"], f"v{it['version']}") in used]


def main() -> None:
    holders: dict[str, list[str]] = {}
    print(INTRODUCTION, end="\n\n")
    for crate in crates():
        name, terms = f"{crate['name']} {crate['version']}", crate["license"] or "no license"
        if not is_allowed(terms):
            sys.exit(f"{name} is under {terms}; replace it, or read the terms and allow them here")
        print(f"{name}: {terms}")
        for file in sorted(Path(crate["manifest_path"]).parent.iterdir()):
            if file.is_file() and re.match("LICEN[CS]E|COPYING|NOTICE", file.name, re.I):
                holders.setdefault(file.read_text(errors="replace").strip(), []).append(name)
    for text, names in holders.items():
        print("", "-" * 72, *names, "", text, sep="\n")


if __name__ == "__main__":
    main()
