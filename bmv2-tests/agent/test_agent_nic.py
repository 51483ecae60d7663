"""The agent and a ConnectX NIC, whose files are laid out as each driver's source has them."""

import json
import os
import signal
import subprocess

import pytest

from harness import Metrics, quench, run, wait_for
from harness.fleet import new_address

PCI = "0000:3b:00.0"
# Each key's file in NVIDIA's driver and in the mainline one, and its value on a new NIC.
PARAMETERS = [
    ("roce_rp/clamp_tgt_rate", "rp_clamp_tgt_rate", 0),
    ("roce_rp/clamp_tgt_rate_after_time_inc", "rp_clamp_tgt_rate_ati", 1),
    ("roce_rp/rpg_time_reset", "rp_time_reset", 300),
    ("roce_rp/rpg_byte_reset", "rp_byte_reset", 32767),
    ("roce_rp/rpg_threshold", "rp_threshold", 1),
    ("roce_rp/rpg_ai_rate", "rp_ai_rate", 5),
    ("roce_rp/rpg_hai_rate", "rp_hai_rate", 50),
    ("roce_rp/rpg_min_dec_fac", "rp_min_dec_fac", 50),
    ("roce_rp/rpg_min_rate", "rp_min_rate", 1),
    ("roce_rp/rpg_max_rate", "rp_max_rate", 0),
    ("roce_rp/rate_to_set_on_first_cnp", "rp_rate_to_set_on_first_cnp", 0),
    ("roce_rp/dce_tcp_g", "rp_dce_tcp_g", 1019),
    ("roce_rp/dce_tcp_rtt", "rp_dce_tcp_rtt", 1),
    ("roce_rp/rate_reduce_monitor_period", "rp_rate_reduce_monitor_period", 4),
    ("roce_rp/initial_alpha_value", "rp_initial_alpha_value", 1023),
    ("roce_rp/rpg_gd", "rp_gd", 11),
    ("roce_np/min_time_between_cnps", "np_min_time_between_cnps", 4),
    ("roce_np/cnp_dscp", "np_cnp_dscp", 48),
    ("roce_np/cnp_802p_prio", "np_cnp_prio", 6),
]
COUNTERS = ["np_ecn_marked_roce_packets", "np_cnp_sent", "rp_cnp_handled", "rp_cnp_ignored"]
KEYS = "rpg_ai_rate: 40 Mb/s, rpg_byte_reset: 6400 B, cnp_802p_prio: 7"


def policy(keys=KEYS):
    profile = f"queue: {{id: 3}}, ecn: {{k: 20 pkt}}, reaction: {{algorithm: dcqcn-nic, {keys}}}"
    return f"{{version: 1, profiles: {{p: {{{profile}}}}}, apply: [{{profile: p, dscp: 26}}]}}"


class Nic:
    """The files of a NIC called `name`. An operator has set two values that are not the defaults."""

    def __init__(self, sysfs, driver, name="h1"):
        self.sysfs, device = sysfs, sysfs / "devices/pci0000:3a" / PCI
        (own := device / "net" / name).mkdir(parents=True)
        (own / "device").symlink_to(f"../../../{PCI}")
        (device / "driver").symlink_to("../../../bus/pci/drivers/mlx5_core")
        (sysfs / "class/net").mkdir(parents=True)
        (sysfs / "class/net" / name).symlink_to(own)
        self.is_nvidia = driver == "nvidia"
        self.folder = (
            own / "ecn" if self.is_nvidia else sysfs / "kernel/debug/mlx5" / PCI / "cc_params"
        )
        self.counters = device / "infiniband/mlx5_0/ports/1/hw_counters"
        self.found = {self.file(nvidia): value for nvidia, _, value in PARAMETERS}
        self.found[self.file("rpg_hai_rate")] = 77
        enabling = {
            f"roce_{side}/enable/{n}": int(n != 3) for side in ("rp", "np") for n in range(8)
        }
        self.found |= enabling if self.is_nvidia else {"np_cnp_prio_mode": 1}
        for name, value in self.found.items():
            self.write(self.folder / name, value)
        self.count(0, 0, 0, 0)

    def file(self, key):
        return next(names[not self.is_nvidia] for names in PARAMETERS if names[0].endswith(key))

    def write(self, path, value):
        path.parent.mkdir(parents=True, exist_ok=True)
        (new := self.sysfs / "new").write_text(f"{value}\n")
        new.replace(path)

    def count(self, *counts):
        for name, count in zip(COUNTERS, counts, strict=True):
            self.write(self.counters / name, count)

    def changes(self):
        present = {name: (self.folder / name).read_text().strip() for name in self.found}
        return {name: value for name, value in present.items() if value != str(self.found[name])}

    def wanted(self):
        values = {
            "rpg_ai_rate": "40",
            "rpg_byte_reset": "100",
            "cnp_802p_prio": "7",
            "rpg_hai_rate": "50",
        }
        enabled = {f"roce_{side}/enable/3": "1" for side in ("rp", "np") if self.is_nvidia}
        return {self.file(key): value for key, value in values.items()} | enabled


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
        assert nic.changes() == nic.wanted()

        nic.write(nic.folder / nic.file("rpg_ai_rate"), 9)
        nic.count(500, 40, 30, 2)
        page = lambda: Metrics.of(f"http://{metrics}/metrics")  # noqa: E731
        wait_for(lambda: page().values("quench_agent_nic_repairs_total") == [1], "the repair")
        assert nic.changes() == nic.wanted()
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
            wait_for(lambda: nic.changes() == nic.wanted(), "the parameters")
            agent.signal(signal.Signals[f"SIG{stop}"])
            agent.process.child.wait()
            if stop == "KILL":
                quench("agent", "clean", "--state", fleet.folder / "agent")
            assert nic.changes() == {}
            agent.start()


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
        (nic.sysfs / "class/net/h1/lower_eth2").symlink_to("../eth2")
        wait_for(lambda: nic.changes() == nic.wanted(), "the parameters")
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
    assert nic.changes() == nic.wanted()
    assert "rpg_byte_reset 100\n" in quench(*export).stdout
    assert json.loads(quench(*export, "--json").stdout)["rpg_min_dec_fac"] == 50
    assert "did you mean `h1`" in quench(*export[:-1], "h11", status=2).stderr

    path.write_text(policy("rpg_time_reset: 55.4 us"))
    assert "55.4 us becomes 55 us" in quench("policy", "check", *files).stderr
    path.write_text(policy("rpg_min_rate: 101 Mb/s, rpg_threshold: 0"))
    refused = quench("policy", "check", *files, status=2).stderr
    assert "make it 1 Mb/s to 100 Mb/s" in refused
    assert "make it 1 to 31" in refused
