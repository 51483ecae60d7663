"""The files of a ConnectX NIC, laid out as each driver's source has them."""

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


class Nic:
    """The files of a NIC called `name`. An operator has changed two of the defaults."""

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
