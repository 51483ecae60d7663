"""The agent's tests again on Debian's kernels, which have `fq`, VLANs and more tunnels."""

from pathlib import Path

import pytest

from harness import qemu

pytestmark = [pytest.mark.full, pytest.mark.timeout(1900)]


@pytest.fixture(params=qemu.SERIES)
def kernel(request):
    if reason := qemu.missing_requirement(request.param):
        pytest.skip(reason)
    return request.param


def passes(kernel, pattern):
    """Runs the short tests of the files that match, and gives what they printed."""
    files = sorted(Path(__file__).parent.glob(pattern))
    assert files
    outcome = qemu.boot(kernel, ".venv/bin/pytest", "-v", "-m", "not full", *files)
    assert outcome.status == 0, outcome.output
    assert not outcome.has_kernel_trace, outcome.kernel_log
    return outcome.output


def test_the_guest_runs_that_kernel_and_changes_nothing_here(kernel, tmp_path):
    script = f"uname -r; touch {tmp_path}/trace; ls /sys/class/net; exit 3"
    outcome = qemu.boot(kernel, "sh", "-ec", script)
    release, *interfaces = outcome.output.split()
    assert (outcome.status, interfaces) == (3, ["lo"])
    assert release.startswith(f"{kernel}.")
    assert not (tmp_path / "trace").exists()


def test_the_agent_works(kernel):
    passes(kernel, "test_agent*.py")


def test_the_senders_work(kernel):
    output = passes(kernel, "test_sender*.py")
    assert "test_dctcp_is_quench_s_own_even_where_the_kernel_has_one PASSED" in output
    assert "SKIPPED" not in output
