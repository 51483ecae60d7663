"""What someone gets who has only the program."""

import json
import os
import re
import shutil
import sys

import pytest

from harness import QUENCH, ROOT, quench, run
from harness.files import tree

pytestmark = pytest.mark.quiet


def test_what_init_writes_passes_the_strict_check_and_holds_the_queue(tmp_path):
    quench("init", "new/place", cwd=tmp_path)
    there = {"cwd": tmp_path / "new/place"}
    check = quench("policy", "check", "policy.yaml", "--fabric", "fabric.yaml", "--strict", **there)
    assert check.stderr == ""
    shorter = ["--set", "duration=2s", "--set", "warmup=1s"]
    result = json.loads(quench("sim", "scenario.yaml", *shorter, "--json", **there).stdout)
    assert result["utilization"] > 0.98
    assert 12 < result["queue_packets"]["mean"] < 25


def test_export_writes_the_files_of_the_source(tmp_path):
    printed = quench("export", "--out", "out", cwd=tmp_path).stdout.split()
    assert len(printed) == 10
    for folder in printed[:-1]:
        assert tree(tmp_path / folder) == tree(ROOT / folder.removeprefix("out/")) != {}
    assert os.access(tmp_path / "out/deploy/mininet/run.py", os.X_OK)
    page = (tmp_path / "out/man/man1/quench-policy-apply.1").read_text()
    assert r"\-\-canary" in page
    assert "quench policy apply next.yaml" in page


def test_the_examples_need_no_folder_and_a_users_own_come_first(tmp_path):
    check = ["policy", "check", "./examples/policies/dctcp.yaml", "--json"]
    assert "20 pkt" in quench(*check, cwd=tmp_path).stdout
    assert "spine2" in quench("lab", "describe", "examples/leaf-spine.yaml", cwd=tmp_path).stdout
    (tmp_path / "examples").mkdir()
    assert "cannot read it" in quench(*check, cwd=tmp_path, status=2).stderr


def test_bash_completes_a_flag():
    typed = "COMP_WORDS=(quench policy apply --cana); COMP_CWORD=3; _quench quench --cana apply"
    script = f'source <("$0" completions bash); {typed}; echo "${{COMPREPLY[@]}}"'
    assert run("bash", "-c", script, QUENCH).stdout == "--canary\n"


def test_the_mininet_package_installs_with_its_types_and_its_command(tmp_path):
    quench("export", "mininet", cwd=tmp_path)
    offline = ["--no-build-isolation", "--no-index", "--target", site := tmp_path / "site"]
    run(sys.executable, "-m", "pip", "install", *offline, tmp_path / "deploy/mininet")
    assert list(site.glob(f"quench_mininet-{quench('--version').stdout.split()[1]}.dist-info"))
    assert (site / "quench_mininet/py.typed").exists()
    own = {"env": os.environ | {"PYTHONPATH": str(site)}, "cwd": tmp_path}
    command = [site / "bin/quench-mininet", "examples/dctcp.yaml", "--switch", "embedded"]
    done = run(*command, input="h1 ping -c 1 -w 20 h5\n", **own)
    assert "1 received" in done.stdout + done.stderr


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
@pytest.mark.parametrize("name", ["quench-controller.service", "quench-agent.service"])
def test_a_unit_is_valid_and_hardened(tmp_path, name):
    text = (ROOT / "deploy/systemd" / name).read_text()
    (unit := tmp_path / name).write_text(text.replace("/usr/bin/quench", QUENCH))
    assert name not in run("systemd-analyze", "verify", "--man=no", unit).stderr
    verdict = run("systemd-analyze", "security", "--offline=true", unit).stdout
    assert float(re.search(r"exposure level.*: ([\d.]+)", verdict)[1]) < 3.5
