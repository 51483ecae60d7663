"""The simulator beside ns-3 and the lab, and its reports in a browser. `-s` prints the figures."""

import html
import json
import os
import re
import shutil
import uuid

import pytest

from harness import ROOT, peers, quench, run
from harness.lab import measure
from harness.pace import choose_pace

pytestmark = pytest.mark.full


@pytest.mark.parametrize("senders", [2, 10, 40])
def test_dctcp_does_as_in_ns3(tmp_path, senders):
    ns3, setting = peers.built("ns3") or pytest.skip(peers.MISSING["ns3"]), peers.Setting(senders)
    commands = (setting.for_quench(tmp_path), setting.for_peer(ns3))
    own, other = (peers.figures(json.loads(run(*command).stdout)) for command in commands)
    print(f" {own}, and in ns-3 {other} ")
    assert own["queue"] == pytest.approx(other["queue"], rel=0.15)
    assert own["goodput"] == pytest.approx(other["goodput"], rel=0.02)


@pytest.mark.parametrize("target", ["bmv2"], indirect=True)
@pytest.mark.parametrize("name", ["tail-drop", "dctcp", "qcn-udp", "qcn-cubic"])
def test_the_demo_does_as_in_the_lab(target, tmp_path, name):
    path = choose_pace(target, 100).example(tmp_path, name)
    both = json.loads(quench("sim", path, "--json").stdout), measure(path, target)
    queues, uses = (
        [one["queue_packets"]["mean"] for one in both],
        [one["utilization"] for one in both],
    )
    print(f" simulated and measured: queue {queues}, utilization {uses} ")
    assert queues[0] == pytest.approx(queues[1], rel=0.25)
    assert uses[0] == pytest.approx(uses[1], abs=0.03)


# This script stores the browser's measurements of the page in the page's title.
PROBE = """<script>onload = () => {
  const box = element => element.getBoundingClientRect();
  const plots = [...document.querySelectorAll("svg")];
  const isCut = (text, plot) => text.left < plot.left - 1 || text.right > plot.right + 1;
  document.title = JSON.stringify({
    widths: plots.map(plot => box(plot).width),
    cut: plots.flatMap(plot => [...plot.querySelectorAll("text")]
      .filter(text => isCut(box(text), box(plot))).map(text => text.textContent)),
    loaded: performance.getEntriesByType("resource").length + document.images.length,
    overflows: document.documentElement.scrollWidth > innerWidth,
    text: document.body.textContent,
  });
}</script>"""


def rendered(page):
    browser = shutil.which("chromium") or pytest.skip("chromium is not on PATH")
    probed = page.with_name("probed.html")
    # The page's own policy would stop the probe.
    text = page.read_text().replace("Content-Security-Policy", "Unused")
    probed.write_text(text.replace("</head>", f"{PROBE}</head>"))
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []
    flags += ["--window-size=1100,900", f"--user-data-dir={page.parent / uuid.uuid4().hex}"]
    document = run(browser, *flags, "--dump-dom", probed.as_uri(), timeout=120).stdout
    seen = json.loads(html.unescape(re.search("<title>(.*?)</title>", document, re.S)[1]))
    assert (seen["loaded"], seen["overflows"], seen["cut"]) == (0, False, [])
    assert min(seen["widths"]) > 500
    return seen


def test_the_reports_stand_alone_and_fit_a_browser(tmp_path):
    names, scenario = ["<img src=x>", "plain"], ROOT / "examples/dctcp-10g.yaml"
    for name in names:
        quench("sim", scenario, "--out", name, cwd=tmp_path)
    seen = rendered(tmp_path / "plain/report.html")
    assert "dctcp model" in seen["text"]
    assert "quench sim scenario.yaml --seed 1" in seen["text"]
    quench("compare", *names, "--out", "both.html", cwd=tmp_path)
    assert "<img src=x>: dctcp model" in rendered(tmp_path / "both.html")["text"]
    quench("papers", "--only", "dctcp-queue,link-steps", "--out", tmp_path / "papers")
    assert len(rendered(tmp_path / "papers/report.html")["widths"]) == 6
