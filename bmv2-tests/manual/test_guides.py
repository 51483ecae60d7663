"""Runs the commands of each guide in an empty folder, and holds the manual to its links."""

import os
import re
import shutil
import sys
from pathlib import Path

import pytest

from harness import QUENCH, ROOT, run

# A comment before a block names a program that it needs, or says why it is not run.
BLOCK = re.compile(r"^(?:<!-- (needs|not run:) (.*) -->\n)?```(sh|text)\n((?s:.*?))^```", re.M)
# The guide has processes, labs and a network of its own, which all end with it.
ISOLATE = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
PATH = f"{Path(sys.executable).parent}:{ROOT}/.venv/conda/bin:{os.environ['PATH']}"
PREPARE = 'mount -t tmpfs none /run; ip link set lo up; sudo() { "$@"; }\n'
# These guides must keep their expected output, or their commands would silently go untested.
TESTED_GUIDES = {
    "cluster",
    "dcqcn",
    "failover",
    "grpc",
    "migration",
    "mininet",
    "own-program",
    "paper",
    "parameters",
    "prometheus",
    "sonic",
    "tofino",
}


def shows_output(guide):
    """Whether the guide has a `text` block that its commands must print."""
    blocks = BLOCK.findall(guide.read_text())
    return any(kind == "text" and condition != "not run:" for condition, _, kind, _ in blocks)


GUIDES = [guide for guide in sorted(ROOT.glob("docs/guides/*.md")) if shows_output(guide)]


@pytest.mark.quiet
def test_the_tested_guides_still_show_their_output():
    assert {guide.stem for guide in GUIDES} >= TESTED_GUIDES


@pytest.mark.full
@pytest.mark.parametrize("guide", GUIDES, ids=lambda guide: guide.stem)
def test_a_guide_works_and_prints_what_it_shows(guide, tmp_path):
    script, shown = "", []
    for condition, program, kind, text in BLOCK.findall(guide.read_text()):
        if condition == "needs" and not shutil.which(program, path=PATH):
            pytest.skip(f"{program} is not on PATH")
        elif condition != "not run:":
            script += text if kind == "sh" else ""
            shown += text.splitlines() if kind == "text" else []
    (tools := tmp_path / "tools").mkdir()
    (tools / "quench").symlink_to(QUENCH)
    (tools / "quench-mininet").symlink_to(ROOT / "deploy/mininet/run.py")
    (empty := tmp_path / "empty").mkdir()
    environment = os.environ | {"PATH": f"{tools}:{PATH}", "CHECKOUT": str(ROOT)}
    command = [*ISOLATE, "bash", "-e", "-o", "pipefail", "-c", f"exec 2>&1; {PREPARE}{script}"]
    printed = run(*command, cwd=empty, env=environment, input="").stdout
    for line in shown:
        parts = (r"\s+".join(map(re.escape, part.split())) for part in line.split("..."))
        assert re.search(".*".join(parts), printed), f"{line}\nis not in\n{printed}"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.quiet
def test_every_link_leads_somewhere_and_every_page_has_one_from_the_readme():
    pages, broken = [ROOT / "README.md", ROOT / "CHANGELOG.md", *ROOT.glob("docs/**/*.md")], []
    for page in pages:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []
    readme = pages[0].read_text()
    assert [page for page in pages[1:] if f"({page.relative_to(ROOT)})" not in readme] == []
