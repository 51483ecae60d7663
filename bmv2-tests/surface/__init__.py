"""Reads the product's public interface, which users' programs depend on.

Each module describes one part of it as facts, one to a line, which are compared with `compat/`.
Some also write a page of the reference. Only what the manual shows belongs in the facts.
"""

import os

from harness import ROOT

IS_RECORDING = bool(os.environ.get("RECORD"))
NOTICE = "<!-- `make reference` writes this page. -->\n"


def assert_compatible(name, facts):
    """Every fact that was recorded must still hold. Recording only ever adds."""
    path = ROOT / "compat" / f"{name}.txt"
    recorded = set(path.read_text().splitlines()) if path.exists() else set()
    lost = sorted(recorded - set(facts))
    assert not lost, f"users rely on these lines of {path}: {lost}"
    if IS_RECORDING:
        path.write_text("".join(f"{fact}\n" for fact in sorted(set(facts))))
    else:
        assert sorted(set(facts) - recorded) == [], "run `make reference`"


def assert_page_is_current(name, text):
    """The generated page of the reference must be `text`. Recording rewrites it."""
    path = ROOT / "docs/reference" / f"{name}.md"
    if IS_RECORDING:
        path.write_text(NOTICE + text)
    assert path.read_text() == NOTICE + text, "run `make reference`"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    cells = ([str(cell).replace("|", r"\|") for cell in line] for line in lines)
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)


def leaves(value, path="", numbered=False):
    """Yields the path and the value of each scalar in a JSON document."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from leaves(inner, f"{path}.{key}", numbered)
    elif isinstance(value, list):
        for at, inner in enumerate(value):
            yield from leaves(inner, f"{path}[{at if numbered else ''}]", numbered)
    elif value is not None:
        yield path, value
