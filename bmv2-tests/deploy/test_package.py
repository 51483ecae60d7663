"""The Debian package, on a clean Debian under its own kernel and systemd."""

import shutil

import pytest

from harness import ROOT, debian, qemu, run

pytestmark = [pytest.mark.full, pytest.mark.timeout(1200)]


def test_it_installs_serves_reloads_upgrades_and_leaves_nothing():
    if reason := debian.missing_requirement():
        pytest.skip(reason)
    for name, version in (("first", "0~test1"), ("second", "0~test2")):
        made = run(ROOT / "scripts/deb.sh", version).stdout.strip()
        shutil.move(ROOT / made, debian.SYSTEM / f"srv/{name}.deb")
    shutil.copy(ROOT / "bmv2-tests/deploy/package.sh", debian.SYSTEM / "srv")
    outcome = qemu.boot(
        debian.KERNEL, "/bin/bash", "/srv/package.sh", system=debian.SYSTEM, timeout=900
    )
    assert outcome.status == 0, outcome.output
