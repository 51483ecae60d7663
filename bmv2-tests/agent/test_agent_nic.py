"""The agent and the files of a ConnectX NIC."""

import json
import os
import signal
import subprocess
from pathlib import Path

import pytest

from harness import ROOT, Metrics, quench, run, wait_for
from harness.connectx import Nic
from harness.fleet import new_address

KEYS = "rpg_ai_rate: 40 Mb/s, rpg_byte_reset: 6400 B, cnp_802p_prio: 7"


def policy(keys=KEYS):
    profile = f"queue: {{id: 3}}, ecn: {{k: 20 pkt}}, reaction: {{algorithm: dcqcn-nic, {keys}}}"
    return f"{{version: 1, profiles: {{p: {{{profile}}}}}, apply: [{{profile: p, dscp: 26}}]}}"


def wanted(nic):
    """Returns the files that `policy()` changes, with their new values."""
    values = {
        "rpg_ai_rate": "40",
        "rpg_byte_reset": "100",
        "cnp_802p_prio": "7",
        "rpg_hai_rate": "50",
    }
    enabled = {f"roce_{side}/enable/3": "1" for side in ("rp", "np") if nic.is_nvidia}
    return {nic.file(key): value for key, value in values.items()} | enabled


@pytest.fixture(params=["nvidia", "mainline"])
def nic(request, tmp_path):
    return Nic(tmp_path / "sys", request.param)


def agent_of(fleet, controller, nic, *flags):
    return fleet.agent(
        "h1",
        "--controller",
        controller.address,
        "--sysfs",
        nic.sysfs,
        "--state",
        fleet.folder / "agent",
        *flags,
    )


def await_host(controller, key, text):
    wait_for(lambda: text in str(controller.devices()["h1"][key]), f"the {key} `{text}`")


def test_the_parameters_are_set_repaired_and_restored(fleet, nic):
    controller, metrics = fleet.start(1), new_address()
    with agent_of(fleet, controller, nic, "--metrics", metrics) as agent:
        await_host(controller, "revision", "1")
        assert nic.changes() == {}
        controller.apply(policy())
        assert nic.changes() == wanted(nic)

        nic.write(nic.folder / nic.file("rpg_ai_rate"), 9)
        nic.count(500, 40, 30, 2)
        page = lambda: Metrics.of(f"http://{metrics}/metrics")  # noqa: E731
        wait_for(lambda: page().values("quench_agent_nic_repairs_total") == [1], "the repair")
        assert nic.changes() == wanted(nic)
        assert page().values("quench_agent_nic_marked_packets_total") == [500]
        cnps = [
            page().sum("quench_agent_nic_cnps_total", outcome=it)
            for it in ("sent", "handled", "ignored")
        ]
        assert cnps == [40, 30, 2]

        # The old values outlast a killed agent. The mainline driver cleared the mode on a write.
        agent.stop()
        if not nic.is_nvidia:
            nic.write(nic.folder / "np_cnp_prio_mode", 0)
        await_host(controller, "connected", "False")
        agent.start()
        await_host(controller, "revision", "2")
        controller.cli("policy", "rollback", 1)
        assert nic.changes() == {}

        for stop in ("TERM", "KILL"):
            controller.apply(policy())
            wait_for(lambda: nic.changes() == wanted(nic), "the parameters")
            agent.signal(signal.Signals[f"SIG{stop}"])
            agent.process.child.wait()
            if stop == "KILL":
                quench("agent", "clean", "--state", fleet.folder / "agent")
            assert nic.changes() == {}
            agent.start()


@pytest.mark.parametrize("is_same_boot", [True, False])
def test_a_stored_ledger_of_format_1_is_restored_unless_the_host_has_rebooted(
    tmp_path, is_same_boot
):
    nic = Nic(tmp_path / "sys", "nvidia")
    nic.write(nic.folder / "roce_rp/rpg_hai_rate", 50)
    boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip() if is_same_boot else "other"
    text = (ROOT / "compat/state/agent-format-1.nic").read_text()
    (tmp_path / "@lo.nic").write_text(text.replace("BOOT", boot).replace("FOLDER", str(nic.folder)))
    quench("agent", "clean", "--state", tmp_path)
    assert nic.changes() == ({} if is_same_boot else {"roce_rp/rpg_hai_rate": "50"})


def test_a_value_that_the_nic_does_not_keep_is_an_error_and_a_missing_file_a_warning(fleet, nic):
    controller, stuck = fleet.start(1), nic.folder / nic.file("rpg_ai_rate")
    (nic.folder / nic.file("rpg_max_rate")).unlink()
    with agent_of(fleet, controller, nic):
        controller.apply(policy("rpg_max_rate: 50 Mb/s"))
        await_host(controller, "warning", "has no `rpg_max_rate`")
        run("mount", "--bind", "--read-only", stuck, stuck)
        try:
            controller.apply(policy(), "--timeout", "100ms", status=None)
            await_host(controller, "error", f"cannot write 40 to {nic.sysfs}")
        finally:
            run("umount", stuck)
        await_host(controller, "revision", "3")


def test_a_bond_gets_the_nics_below_it_and_doctor_finds_marks_without_cnps(fleet, tmp_path):
    nic = Nic(tmp_path / "sys", "nvidia", name="eth2")
    (nic.sysfs / "class/net/h1").mkdir()
    controller = fleet.start(1)
    with agent_of(fleet, controller, nic):
        controller.apply(policy())
        await_host(controller, "warning", "h1 is no ConnectX NIC")
        # The other member of the bond shows no parameters.
        (other := nic.sysfs / "class/net/eth1/device").mkdir(parents=True)
        (other / "driver").symlink_to("../mlx5_core")
        for member in ("eth1", "eth2"):
            (nic.sysfs / f"class/net/h1/lower_{member}").symlink_to(f"../{member}")
        wait_for(lambda: nic.changes() == wanted(nic), "the parameters")
        command = [
            os.environ["QUENCH"],
            "doctor",
            "--controller",
            controller.address,
            "--duration",
            "500ms",
        ]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as doctor:
            counts = iter(range(0, 10**9, 100))
            wait_for(
                lambda: nic.count(count := next(counts), 0, 0, count) or doctor.poll() is not None,
                "doctor",
            )
            shown = doctor.stdout.read()
    for text in ("and sent no CNP", "CNPs, and handled 0", "neither PFC nor trust on h1"):
        assert text in " ".join(shown.split())


def test_export_gives_the_same_values_and_check_holds_them_to_the_nics_ranges(fleet, nic):
    fleet.add_switch()
    (path := fleet.folder / "policy.yaml").write_text(policy())
    files = [path, "--fabric", fleet.fabric]
    export = ["export", "connectx", *files, "--host", "h1"]
    run(
        "sh",
        input=quench(*export, "--script", "h1").stdout,
        env=os.environ | {"SYSFS": str(nic.sysfs)},
    )
    assert nic.changes() == wanted(nic)
    assert "rpg_byte_reset 100\n" in quench(*export).stdout
    assert json.loads(quench(*export, "--json").stdout)["rpg_min_dec_fac"] == 50
    assert "did you mean `h1`" in quench(*export[:-1], "h11", status=2).stderr

    path.write_text(policy("rpg_time_reset: 55.4 us"))
    assert "55.4 us becomes 55 us" in quench("policy", "check", *files).stderr
    path.write_text(policy("rpg_min_rate: 101 Mb/s, rpg_threshold: 0"))
    refused = quench("policy", "check", *files, status=2).stderr
    assert "make it 1 Mb/s to 100 Mb/s" in refused
    assert "make it 1 to 31" in refused
