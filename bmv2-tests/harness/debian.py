"""A clean Debian with systemd, in a folder, for QEMU to boot. Running this module makes it."""

import platform
import shutil

from . import ROOT, qemu, run

SYSTEM = ROOT / "target" / "debian"
KERNEL = "6.1"
PACKAGES = "bpftool,ethtool,iproute2,kmod,procps,systemd"


def make():
    """Installs the system, which needs root and the network.

    It is of this machine's Debian release, because the program is linked against that libc.
    """
    if not SYSTEM.exists():
        partial = SYSTEM.with_suffix(".partial")
        shutil.rmtree(partial, ignore_errors=True)
        release = platform.freedesktop_os_release()["VERSION_CODENAME"]
        run("debootstrap", "--variant=minbase", f"--include={PACKAGES}", release, partial)
        shutil.copytree(qemu.CACHE / KERNEL / "lib/modules", partial / "usr/lib/modules")
        partial.rename(SYSTEM)


def missing_requirement():
    """Returns why the system cannot be booted, or None if it can."""
    missing = None if SYSTEM.exists() else f"there is no {SYSTEM}; run `python -m harness.debian`"
    return qemu.missing_requirement(KERNEL) or missing


if __name__ == "__main__":
    make()
