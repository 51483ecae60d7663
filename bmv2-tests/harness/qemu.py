"""Runs a command on one of Debian's kernels, under QEMU.

    cd bmv2-tests
    ../.venv/bin/python -m harness.qemu --fetch
    ../.venv/bin/python -m harness.qemu --kernel 6.12 -- .venv/bin/pytest -k sender

The command starts as root in the repository. The guest sees this machine's files, keeps what it
writes in its own memory, and has no network device. Nothing is installed on this machine.
"""

import argparse
import os
import re
import shlex
import shutil
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import dataclass
from pathlib import Path

from . import ROOT, run

QEMU = "qemu-system-x86_64"
CACHE = ROOT / "target" / "kernels"
TOOLS = CACHE / "tools"
# Each of these packages depends on the latest build of its series.
SERIES = {"6.1": "linux-image-amd64", "6.12": "linux-image-6.12-amd64"}
# Only these files are unpacked, as drivers of real hardware make up most of a package.
WANTED_FILES = re.compile(
    r"/vmlinuz-|/modules\.\w+|/kernel/(arch|crypto|lib|net|fs/(9p|fscache|netfs|overlayfs))/"
    r"|/kernel/drivers/(virtio|net|net/bonding|net/vxlan)/[^/]+\.ko"
)
BOOT_MODULES = ["virtio_pci", "9pnet_virtio", "9p", "overlay"]
# On a busy machine the emulated timer can tick too late for the kernel's check of it.
KERNEL_FLAGS = "console=ttyS0 loglevel=5 panic=-1 mitigations=off tsc=reliable no_timer_check"
SHARE = "local,path={},mount_tag=host,security_model=none,readonly=on,multidevs=remap"

INIT = """#!/busybox sh
set -e
for module in /modules/*; do /busybox insmod $module; done
/busybox mkdir /host /memory /guest
/busybox mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
/busybox mount -t tmpfs memory /memory
/busybox mkdir /memory/upper /memory/work
/busybox mount -t overlay -o lowerdir=/host,upperdir=/memory/upper,workdir=/memory/work root /guest
for pair in proc:proc sysfs:sys devtmpfs:dev tmpfs:run tmpfs:dev/shm bpf:sys/fs/bpf \\
    cgroup2:sys/fs/cgroup; do
    /busybox mkdir -p /guest/${pair#*:}
    /busybox mount -t ${pair%:*} none /guest/${pair#*:}
done
/busybox cp /busybox /job /guest/run/
exec /busybox switch_root /guest /bin/sh /run/job
"""
JOB = """mkdir -p /lib/modules /run/bin
mount --bind {modules} /lib/modules
ln -s {kmod} /run/bin/modprobe
echo /run/bin/modprobe > /proc/sys/kernel/modprobe
ln -s /proc/self/fd /dev/fd
/run/busybox ip link set lo up
cd {root}
"""
WORK = """stty -F /dev/ttyS1 raw
env {environment} {command} < /dev/null > /dev/ttyS1 2>&1
echo $? > /dev/ttyS2
stty -F /dev/ttyS1 drain raw
/run/busybox poweroff -f
"""
UNDER_SYSTEMD = f"""cat > /run/work <<'END'
{WORK}END
mkdir -p /run/systemd/system
printf '[Service]\\nExecStart=/bin/sh /run/work\\n' > /run/systemd/system/job.service
exec /lib/systemd/systemd --unit=job.service
"""


@dataclass
class GuestRun:
    status: int
    output: str
    kernel_log: str

    @property
    def has_kernel_trace(self):
        return "Call Trace:" in self.kernel_log


def download(*packages, into):
    run("apt-get", "download", *packages, cwd=into)
    return sorted(Path(into).glob("*.deb"))


def unpack(package, name):
    """Makes the kernel in the file `package` known as `name`."""
    with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        folder = Path(scratch) / name
        deb = subprocess.Popen(["dpkg-deb", "--fsys-tarfile", package], stdout=subprocess.PIPE)
        with deb, tarfile.open(fileobj=deb.stdout, mode="r|") as archive:
            for member in archive:
                if member.isfile() and WANTED_FILES.search(member.name):
                    path = folder / member.name.removeprefix("./usr/")
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.write_bytes(archive.extractfile(member).read())
        (modules,) = folder.glob("lib/modules/*")
        run("depmod", "--basedir", folder, modules.name, executable=TOOLS / "bin/kmod")
        shutil.rmtree(CACHE / name, ignore_errors=True)
        folder.rename(CACHE / name)


def fetch():
    """Unpacks what the cache lacks. It needs the network, which the tests do not have."""
    CACHE.mkdir(parents=True, exist_ok=True)
    if not TOOLS.exists():
        with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
            for package in download("busybox-static", "kmod", into=scratch):
                run("dpkg-deb", "--extract", package, f"{scratch}/tools")
            Path(scratch, "tools").rename(TOOLS)
    for name, series in SERIES.items():
        depends = run("apt-cache", "depends", series, status=None).stdout
        if not (image := re.search(r"Depends: (linux-image-\S+)", depends)):
            print(f"apt has no {series}; try `apt-get update`", file=sys.stderr)
        elif not (CACHE / name).exists():
            with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
                unpack(*download(image[1], into=scratch), name)


def missing_requirement(kernel):
    """Returns why `kernel` cannot be booted, or None if it can."""
    if not shutil.which(QEMU):
        return f"{QEMU} is not on PATH; run `apt install qemu-system-x86`"
    if not (CACHE / kernel).exists():
        return f"Linux {kernel} is not in {CACHE}; run `python -m harness.qemu --fetch`"
    return None


def initramfs(kernel, command, scratch, job):
    (modules,) = (CACHE / kernel).glob("lib/modules/*")
    tree, kmod = scratch / "tree", TOOLS / "bin/kmod"
    (tree / "modules").mkdir(parents=True)
    query = ["--dirname", CACHE / kernel, "--set-version", modules.name, "--show-depends", "--all"]
    needed = run("modprobe", *query, *BOOT_MODULES, executable=kmod).stdout
    for order, module in enumerate(dict.fromkeys(re.findall(r"^insmod (\S+)", needed, re.M))):
        shutil.copy(module, tree / "modules" / f"{order:02}-{Path(module).name}")
    shutil.copy(TOOLS / "bin/busybox", tree)
    (tree / "init").write_text(INIT)
    (tree / "init").chmod(0o755)
    environment = {"PATH": f"{os.environ['PATH']}:/run/bin", "HOME": "/root", "TERM": "dumb"}
    environment |= {name: os.environ[name] for name in ["QUENCH"] if name in os.environ}
    words = {
        "modules": [modules.parent],
        "kmod": [kmod],
        "root": [ROOT],
        "environment": [f"{name}={value}" for name, value in environment.items()],
        "command": command,
    }
    quoted = {key: shlex.join(map(str, values)) for key, values in words.items()}
    (tree / "job").write_text(job.format(**quoted))
    names = "".join(f"{path.relative_to(tree)}\n" for path in sorted(tree.rglob("*")))
    run(tree / "busybox", "cpio", "-o", "-H", "newc", "-F", "../initramfs", input=names, cwd=tree)
    return scratch / "initramfs"


def accelerator():
    """Chooses KVM or emulation. A virtual machine may have /dev/kvm, yet be unable to use it."""
    capable = re.search(r"\b(vmx|svm)\b", Path("/proc/cpuinfo").read_text())
    return "kvm" if capable and os.access("/dev/kvm", os.R_OK | os.W_OK) else "tcg"


def boot(kernel, *command, timeout=1800, echo=None, system=None):
    """Runs `command` on `kernel` for `timeout` seconds at most. `echo` gets each line at once.

    With a `system`, that folder is the root, and its systemd starts the command.

    The kernel patches its code behind a breakpoint. Under emulation the other processor can go on
    running that breakpoint after it is gone, and the guest dies. Such a run is made once more.
    """
    try:
        return boot_once(kernel, command, timeout, echo, system)
    except RuntimeError as crash:
        if accelerator() != "tcg" or " int3: 0000 " not in str(crash):
            raise
    print("The emulator ran a stale breakpoint, so the guest starts again.", file=sys.stderr)
    return boot_once(kernel, command, timeout, echo, system)


def boot_once(kernel, command, timeout, echo, system):
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        (image,) = (CACHE / kernel).glob("boot/vmlinuz-*")
        job = UNDER_SYSTEMD if system else JOB + WORK
        log, status = scratch / "log", scratch / "status"
        words = [
            *("setpriv", "--pdeathsig", "KILL", "timeout", "--foreground", timeout),
            *("setpriv", "--pdeathsig", "KILL", QEMU, "-nodefaults", "-no-reboot"),
            *("-accel", accelerator(), "-cpu", "Nehalem", "-smp", 2, "-m", "2G"),
            *("-display", "none", "-nic", "none"),
            *("-kernel", image, "-initrd", initramfs(kernel, command, scratch, job)),
            *("-append", KERNEL_FLAGS),
            *("-virtfs", SHARE.format(system or "/")),
            *("-serial", f"file:{log}", "-serial", "stdio", "-serial", f"file:{status}"),
        ]
        output = ""
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE}
        with subprocess.Popen(map(str, words), text=True, errors="replace", **pipes) as qemu:
            try:
                for line in qemu.stdout:
                    output += line
                    if echo:
                        print(line, end="", file=echo, flush=True)
            finally:
                qemu.kill()
        kernel_log = log.read_text(errors="replace") if log.exists() else ""
        if not (status.exists() and status.read_text()):
            raise RuntimeError(f"the guest crashed, or took {timeout} s:\n{output}{kernel_log}")
        return GuestRun(int(status.read_text()), output, kernel_log)


def main():
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    parser.add_argument("--fetch", action="store_true", help="only fill the cache")
    parser.add_argument("--kernel", default="6.1", help=f"{', '.join(SERIES)}, or a .deb file")
    parser.add_argument("--timeout", type=int, default=1800, metavar="SECONDS")
    parser.add_argument("command", nargs="*")
    arguments = parser.parse_args()
    if arguments.fetch == bool(arguments.command):
        parser.error("give a command, or --fetch")
    fetch()
    if arguments.fetch:
        return 0
    kernel = Path(arguments.kernel).name
    if kernel.endswith(".deb") and not (CACHE / kernel).exists():
        unpack(arguments.kernel, kernel)
    if reason := missing_requirement(kernel):
        return reason
    outcome = boot(kernel, *arguments.command, timeout=arguments.timeout, echo=sys.stdout)
    if outcome.has_kernel_trace:
        print(outcome.kernel_log, end="", file=sys.stderr)
    return outcome.status


if __name__ == "__main__":
    sys.exit(main())
