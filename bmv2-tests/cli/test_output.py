"""Users' files survive every command that writes files."""

import contextlib
import json
import os
import resource
import shutil
import signal
import stat
import subprocess
from pathlib import Path

import pytest

from harness import QUENCH, ROOT, Process, quench, run, wait_for
from harness.files import tree
from harness.lab import DCTCP, policy

pytestmark = pytest.mark.quiet

STAR = "{kind: star, senders: 2, rate: 20 Mb/s, rtt: 2 ms, buffer: 200 pkt}"
INPUTS = {
    "s.yaml": """version: 1
topology: {fabric: f.yaml}
policy: p.yaml
changes: [{at: 1 ms, policy: later.yaml}]
traffic: {kind: tcp, from: h1, to: h2}
workloads: [{trace: trace.txt}, {sizes: sizes.txt, load: 1%}]
duration: 2 ms
""",
    "f.yaml": """version: 1
rtt: 100 us
switches: [{name: s1, address: 'a:1', target: embedded, ports: [
  {id: 1, peer: h1, rate: 1 Gb/s, buffer: 1 MB}, {id: 2, peer: h2, rate: 1 Gb/s, buffer: 1 MB}]}]
hosts: [{name: h1, mac: '02:00:00:00:00:01'}, {name: h2, mac: '02:00:00:00:00:02'}]
""",
    "p.yaml": policy(DCTCP),
    "later.yaml": policy("ecn: {k: 9 pkt}, sender: dctcp"),
    "trace.txt": "0 1 3 100 1000 0\n",
    "sizes.txt": "1000 0\n2000 1\n",
    "star.yaml": f"version: 1\ntopology: {STAR}\nduration: 500 ms\n"
    "traffic: {kind: udp, from: senders, to: receiver}\n",
}
SIM = "sim s.yaml --out out"
TUNE = "tune --fabric f.yaml --out"
LAB = "lab run star.yaml --switch embedded --out out"
# Each command writes to the folder `out`, and is listed with one of the files that it writes.
COMMANDS = {
    "sim": (SIM, "flows.csv"),
    "capture": ("sim s.yaml --capture s1:1=out/h1.pcap", "h1.pcap"),
    "sweep": ("sweep s.yaml --seeds 1 --out out", "sweep.csv"),
    "compare": (f"compare {ROOT}/compat/state/result --out out/both.html", "both.html"),
    "papers": ("papers --only qcn-fluid --out out", "qcn.yaml"),
    "analyze": (
        "analyze link --rate 100Mb/s --rtt 200ms --flows 20 --window 125 --out out",
        "result.json",
    ),
    "tune": (f"{TUNE} out/policy.yaml", "policy.yaml"),
    "init": ("init out", "scenario.yaml"),
    "export": ("export schemas --out out", "schemas/policy.schema.json"),
}
USER, GROUP = 54321, 54322
PCAP = (0xA1B23C4D).to_bytes(4, "little")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in INPUTS.items():
        Path(name).write_text(text)
    Path("out").mkdir()
    return tmp_path


def call(line, **options):
    return quench(*line.split(), **options)


def refused(line, cause):
    """Asserts that the command is refused before it computes, prints or changes anything."""
    before = tree(Path()), set(Path().rglob("*"))
    done = call(line, status=2)
    assert done.stderr.startswith("error: "), done.stderr
    assert cause in done.stderr
    assert done.stdout == ""
    assert (tree(Path()), set(Path().rglob("*"))) == before
    return done.stderr


@pytest.mark.parametrize(("line", "name"), COMMANDS.values(), ids=COMMANDS)
def test_a_command_replaces_only_its_own_unedited_files(line, name):
    (file := Path("out", name)).parent.mkdir(exist_ok=True)
    file.write_text("mine")
    assert "add --force" in refused(line, f"{file}: this command has no record")
    call(f"{line} --force")
    written, inode = file.read_bytes(), file.stat().st_ino
    assert written != b"mine"
    call(line)
    assert (file.read_bytes(), file.stat().st_ino != inode) == (written, True)

    # Every file that it writes is checked before the work, and by its contents alone.
    for path, contents in tree(Path("out")).items():
        if not path.name.startswith(".") and path.parts[0] != "runs":
            before = (edited := "out" / path).stat()
            edited.write_bytes(contents[:-1] + b"~")
            os.utime(edited, ns=(before.st_atime_ns, before.st_mtime_ns))
            refused(line, f"{edited}: it has changed")
            edited.write_bytes(contents)


def test_one_command_does_not_replace_the_files_of_another():
    call(SIM)
    refused(COMMANDS["analyze"][0], "out/result.json: `quench sim` wrote it")
    refused(LAB, "out/result.json: `quench sim` wrote it")
    refused("sim s.yaml --capture s1:1=out/ports.csv", "out/ports.csv")
    call(f"{LAB} --force")
    assert not list(Path("out").glob("completions*"))
    refused(SIM, "out/result.json: `quench lab run` wrote it")


def test_a_run_removes_what_is_left_of_an_earlier_one_unless_it_was_edited():
    call(f"{SIM} --capture s1:1=out/h1.pcap")
    Path("out/scenario.workload2.txt").write_text("mine")
    # A copy of the folder keeps its record.
    shutil.copytree("out", "copy")
    call("sim star.yaml --out copy --force")
    gone = {"scenario.fabric.yaml", "scenario.workload1.txt", "slowdown.svg"}
    gone |= {"cdf.csv", "completion-cdf.svg", "slowdown-cdf.svg"}
    assert set(os.listdir("out")) - set(os.listdir("copy")) == gone


def test_a_record_cannot_have_a_file_outside_its_folder_removed():
    call(SIM)
    shutil.copy("out/flows.csv", "mine.csv")
    record = json.loads((path := Path("out/.quench-written")).read_text())
    record["files"]["../mine.csv"] = record["files"]["flows.csv"]
    path.write_text(json.dumps(record))
    call(SIM)
    assert Path("mine.csv").exists()
    path.write_text("damaged")
    Path("out/flows.csv").write_text("mine")
    refused("sim star.yaml --out out", "out/flows.csv: this command has no record")


@pytest.mark.parametrize("name", [name for name in INPUTS if name != "star.yaml"])
def test_no_file_that_a_scenario_names_is_replaced_even_by_force(name):
    cause = f"this command reads it, as {name}"
    assert "add --force" not in refused(f"sim s.yaml --force --capture s1:1={name}", cause)
    Path("out/flows.csv").symlink_to(f"../{name}")
    refused(f"{SIM} --force", cause)
    Path("out/sweep.csv").hardlink_to(name)
    refused("sweep s.yaml --out out --force", cause)


def test_no_spelling_hides_an_input(here):
    Path("link").symlink_to(".")
    shutil.copy("trace.txt", "flows.csv")
    for folder in [".", here, "link/link", "out/..", "new/../"]:
        line = f"sim s.yaml --set workloads.0.trace=flows.csv --force --out {folder}"
        refused(line, "reads it, as flows.csv")
    refused(f"{TUNE} link/f.yaml --force", "reads it, as f.yaml")
    with Path("f.yaml").open("a") as fabric:
        done = subprocess.run([QUENCH, *TUNE.split(), "/dev/stdout"], stdout=fabric, check=False)
    assert (done.returncode, Path("f.yaml").read_text()) == (2, INPUTS["f.yaml"])


def test_a_runs_files_are_inputs_to_compare_and_to_its_repetition():
    call(SIM)
    for name in ["result.json", "fairness.csv", "scenario.yaml", "scenario.workload1.txt"]:
        refused(f"compare out --force --out out/{name}", "this command reads it")
    refused("sim out/scenario.yaml --set duration=3ms --out out --force", "this command reads it")
    call("sim out/scenario.yaml --seed 2 --out out")
    assert json.loads(Path("out/result.json").read_text())["seed"] == 2
    call("compare out")


def test_a_place_that_cannot_be_written_is_refused_before_the_work():
    Path("loop").symlink_to("loop")
    for path in ["out", "new/", "missing/file", "p.yaml/file", "loop"]:
        refused(f"sim s.yaml --force --out new --capture s1:1={path}", path)
    refused("sim s.yaml --capture s1:1=a --capture s1:2=out/../a", "two outputs go to")
    refused(f"{SIM} --capture s1:1=out/report.html", "two outputs go to")


def test_links_permissions_and_empty_files():
    Path("link").symlink_to("out/real")
    refused(f"{TUNE} link", "a link to a missing file")
    (real := Path("out/real")).touch(0o640)
    os.chown(real, USER, GROUP)
    text = call(f"{TUNE} link").stdout
    assert (Path("link").is_symlink(), real.read_text()) == (True, text)
    assert (real.stat().st_uid, real.stat().st_gid, real.stat().st_mode) == (USER, GROUP, 0o100640)
    Path("backup").hardlink_to(real)
    assert call(f"{TUNE} link --min-threshold 40pkt").stdout == real.read_text() != text
    assert Path("backup").read_text() == text
    real.chmod(0o444)
    refused(f"{TUNE} link", "it is read-only")


def test_under_sudo_files_in_the_users_folders_are_the_users():
    for name, owner, mode in [("home", USER, 0o755), ("tmp", 0, 0o1777), ("etc", 0, 0o755)]:
        Path(name).mkdir()
        Path(name).chmod(mode)
        os.chown(name, owner, 0)
        sudo = os.environ | {"SUDO_UID": str(USER), "SUDO_GID": str(GROUP)}
        call(f"sim s.yaml --out {name}/a/b --capture s1:1={name}/c", env=sudo)
        owners = {(path.stat().st_uid, path.stat().st_gid) for path in Path(name).rglob("*")}
        assert owners == {(0, 0) if name == "etc" else (USER, GROUP)}


def test_pipes_and_devices_are_written_to_as_they_are():
    call("sim s.yaml --capture s1:1=out/h1.pcap")
    frames, line = Path("out/h1.pcap").read_bytes(), "sim s.yaml --capture s1:1="
    assert frames.startswith(PCAP)
    names = set(os.listdir())

    piped = subprocess.run([QUENCH, *f"{line}/dev/stdout".split()], capture_output=True, check=True)
    assert (piped.stdout, b"utilization" in piped.stderr) == (frames, True)
    os.mkfifo("out/fifo")
    with subprocess.Popen([QUENCH, *f"{line}out/fifo".split()], stdout=subprocess.DEVNULL) as child:
        assert Path("out/fifo").read_bytes() == frames
    assert (child.returncode, Path("out/fifo").is_fifo()) == (0, True)
    # The test has its own /dev/null and /dev/full, so that a fault cannot replace the machine's.
    for name, minor in [("null", 3), ("full", 7)]:
        os.mknod(f"out/{name}", stat.S_IFCHR | 0o666, os.makedev(1, minor))
    assert "utilization" in call(f"{line}out/null --capture s1:2=out/null").stdout
    assert "No space left" in call(f"{line}out/full", status=1).stderr
    assert Path("out/null").is_char_device()

    Path("out/log").write_text("earlier\n")
    script = f'"$0" {TUNE} /dev/stdout >>out/log; "$0" {TUNE} /dev/fd/3 3>>out/log'
    text = run("bash", "-ec", script, QUENCH).stdout
    assert Path("out/log").read_text() == f"earlier\n{text}{text}"
    script = f'"$0" {line}/dev/stdout --set duration=200ms | head -c 1 >/dev/null'
    run("bash", "-o", "pipefail", "-c", script, QUENCH)
    assert set(os.listdir()) == names


@contextlib.contextmanager
def small_disk(folder):
    run("mount", "-t", "tmpfs", "-o", "size=2m", "none", folder)
    try:
        assert os.path.ismount(folder)
        yield
    finally:
        run("umount", folder)


@pytest.mark.parametrize(
    "command", [pytest.param(it, marks=[pytest.mark.full] * (it == "papers")) for it in COMMANDS]
)
def test_a_full_disk_leaves_the_earlier_output_whole(command):
    line, name = COMMANDS[command]
    with small_disk("out"):
        call(line)
        Path("out", name).write_text("mine")
        with pytest.raises(OSError, match="No space"):
            Path("out/filler").write_bytes(bytes(2 << 20))
        # One page is enough to start, and too little to finish.
        os.truncate("out/filler", Path("out/filler").stat().st_size - 4096)
        before = tree(Path("out"))
        assert "free some space" in call(f"{line} --force", status=1).stderr
        assert tree(Path("out")) == before


def test_a_limit_on_the_size_of_files_leaves_nothing():
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))

    line = "sim s.yaml --out out/new --capture s1:1=out/h1.pcap"
    assert "File too large" in call(line, status=1, preexec_fn=limit).stderr
    assert os.listdir("out") == []


@contextlib.contextmanager
def held_simulation(here):
    """A simulation that has reserved its files, and waits for a reader of the FIFO `gate`."""
    os.mkfifo("gate")
    captures = ["--capture", "s1:1=out/h1.pcap", "--capture", "s1:2=gate"]
    process = Process(here / "log", QUENCH, "sim", "s.yaml", "--out", "out/run", *captures)
    try:
        wait_for(lambda: list(Path("out").glob("*.partial")), "a partial file")
        yield process
    finally:
        process.stop()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_nothing(here, number):
    with held_simulation(here) as process:
        process.child.send_signal(number)
        assert process.child.wait() == 1
    assert os.listdir("out") == []


def test_a_file_that_appears_during_the_work_stays_and_the_result_is_kept_too(here):
    with held_simulation(here) as process:
        Path("out/run/flows.csv").write_text("mine")
        Path("gate").read_bytes()
        assert process.child.wait() == 1
    (new,) = Path("out/run").glob("flows.csv.*.new")
    assert str(new) in process.log.read_text()
    assert Path("out/run/flows.csv").read_text() == "mine"
    new.rename("out/run/flows.csv")
    call("compare out/run")


def earlier_release():
    """Unpacks the folders `run` and `sweep`, as release 0.1 wrote them."""
    run("tar", "xzf", ROOT / "compat/state/folders-0.1.tar.gz")


def test_the_folders_of_an_earlier_release_open_and_are_replaced():
    earlier_release()
    call("compare run --out page.html")
    assert Path("page.html").read_text().count("<svg") == 7
    Path("run/notes.txt").write_text("mine")
    call("sim star.yaml --out run")
    call("sim star.yaml --out out")
    assert set(os.listdir("run")) == {*os.listdir("out"), "notes.txt"}
    assert Path("run/result.json").read_text() == Path("out/result.json").read_text()
    assert "1 of 1 runs to make" in call("sweep s.yaml --seeds 1 --out sweep").stderr
    # This one has no report.
    shutil.copytree(ROOT / "compat/state/result", "bare")
    call("sim s.yaml --out bare")


@pytest.mark.parametrize(
    "name", ["scenario.yaml", "scenario.fabric.yaml", "flows.csv", "queue.svg"]
)
def test_a_users_file_in_an_earlier_releases_folder_is_not_taken_for_the_runs(name):
    earlier_release()
    file = Path("run", name)
    file.write_text(file.read_text() + "# mine\n" if file.suffix == ".yaml" else "mine")
    refused("sim s.yaml --out run", f"{file}: this command has no record")


def test_a_stored_record_still_says_what_may_be_replaced():
    shutil.copytree(ROOT / "compat/state/written", "stored")
    call("init stored")
    assert "profiles" in Path("stored/policy.yaml").read_text()


def test_a_sweep_reuses_only_the_runs_of_the_same_program_and_inputs(here):
    def sweep(program):
        return run(program, "sweep", "s.yaml", "--seeds", 2, "--out", "out").stderr

    assert "2 of 2 runs to make" in sweep(QUENCH)
    copy = Path(shutil.copy(QUENCH, here))
    assert "0 of 2 runs to make" in sweep(copy)
    with copy.open("ab") as program:
        program.write(b"another build")
    assert "2 of 2 runs to make" in sweep(copy)
    copy.unlink()
    Path("trace.txt").write_text("0 1 3 100 2000 0\n")
    assert "2 of 2 runs to make" in sweep(QUENCH)


def test_a_sweep_reads_its_scenario_once():
    """A pipe can be read only once. There are more points than are held in memory together."""
    durations = "1ms," * 129 + "130ms"
    line = f"sweep /dev/stdin --set duration={durations} --seeds 1 --out out --json"
    assert len(json.loads(call(line, input=INPUTS["star.yaml"]).stdout)["points"]) == 130
    (last,) = call(line.replace("--json", "--point 129"), input=INPUTS["star.yaml"]).stdout.split()
    alone = call("sim star.yaml --set duration=130ms --json").stdout
    assert json.loads(Path(last).read_text()) == json.loads(alone)

    Path(last).write_text("mine")
    refusal = call(line, input=INPUTS["star.yaml"], status=2).stderr
    assert (last in refusal, Path(last).read_text()) == (True, "mine")
