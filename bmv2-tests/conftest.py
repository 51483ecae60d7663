"""The fixtures of the black-box tests, and the namespaces that they run in."""

import shutil
from pathlib import Path

import pytest

from harness import BMV2, QUENCH, isolate
from harness.bench import Bench
from harness.fleet import Fleet
from harness.host import Host, has_fq
from harness.p4runtime import Proxy
from harness.tofino import Wrapper
from parts import PARTS, part_of

NO_BMV2 = f"{BMV2} is not on PATH, so nothing was run on bmv2"


def pytest_addoption(parser):
    parser.addoption("--part", choices=PARTS, help="run one part of the tests marked `full`")


def pytest_sessionstart():
    if not Path(QUENCH).exists():
        pytest.exit(f"{QUENCH} is missing; run `make build`", 2)
    try:
        isolate()
    except PermissionError as error:
        pytest.exit(f"{error}; run `make test`", 2)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        used = set(item.fixturenames)
        if used & {"fleet", "host", "paced_host"} and "target" not in used:
            item.add_marker("quiet")
    if part := config.getoption("--part"):
        full = (item for item in items if item.get_closest_marker("full"))
        chosen = [item for item in full if part_of(item.nodeid) == part]
        config.hook.pytest_deselected(items=[item for item in items if item not in chosen])
        items[:] = chosen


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


@pytest.fixture
def proxy(bench):
    proxy = Proxy()
    yield proxy
    proxy.close()


@pytest.fixture
def fleet(tmp_path):
    with Fleet(tmp_path) as fleet:
        yield fleet
    for daemon in fleet.daemons:
        print(daemon.log.name, daemon.log.read_text()[-2000:], sep="\n")


@pytest.fixture
def host(tmp_path):
    host = Host(tmp_path)
    yield host
    host.close()


@pytest.fixture(params=["htb", "fq"])
def paced_host(request, tmp_path):
    if request.param == "fq" and not has_fq():
        pytest.skip("this kernel has no fq; `make test-full` runs it on Debian's")
    host = Host(tmp_path, request.param)
    yield host
    host.close()


@pytest.fixture(params=["tofino", "tofino2"])
def wrapper(request, bench):
    wrapper = Wrapper(bench, request.param)
    yield wrapper
    wrapper.close()
