import ctypes
import os
import shutil
from pathlib import Path

import pytest

from harness import BMV2, QUENCH, run
from harness.bench import Bench

CLONE_NEWNET = 0x40000000
NO_BMV2 = f"{BMV2} is not on PATH, so nothing was run on bmv2"


def pytest_sessionstart():
    """Moves the tests into a namespace of their own, so no port of theirs is the machine's."""
    if not Path(QUENCH).exists():
        pytest.exit(f"{QUENCH} is missing; run `make build`", 2)
    if ctypes.CDLL(None).unshare(CLONE_NEWNET) != 0:
        pytest.exit("these tests make network namespaces, which needs root; run `make test`", 2)
    run("ip", "link", "set", "lo", "up")
    if (ipv6 := Path("/proc/sys/net/ipv6/conf/default/disable_ipv6")).exists():
        ipv6.write_text("1")
    os.environ["QUENCH"] = QUENCH
    for name in ("QUENCH_CONTROLLER", "QUENCH_LAB"):
        os.environ.pop(name, None)


def pytest_terminal_summary(terminalreporter):
    found = shutil.which(BMV2)
    terminalreporter.write_line(f"bmv2 is {found}" if found else NO_BMV2, yellow=not found)


@pytest.fixture(params=["embedded", "bmv2"])
def target(request):
    if request.param == "bmv2" and not shutil.which(BMV2):
        pytest.skip(NO_BMV2)
    return request.param


@pytest.fixture
def bench(target, tmp_path):
    bench = Bench(target, tmp_path)
    yield bench
    bench.close()
