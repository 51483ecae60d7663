"""Other people's clients, unchanged, against both switches."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest

from harness import BMV2, QUENCH, ROOT, Process, run
from harness.bench import P4RUNTIME, add_veth_pair
from harness.p4runtime import connect
from harness.programs import Program

pytestmark = pytest.mark.full

# A cable joins ports 1 and 2, so what the controller sends out of one comes back through the other.
START = """
import sys
address, info, program = sys.argv[1:]
listed, other = (bytes(11) + b"\\x07" + kind + bytes(46) for kind in (b"\\x88\\xb5", b"\\x88\\xb6"))
"""
CLIENTS = {
    "finsy": """
import asyncio, pathlib, finsy as fy
async def main():
    options = fy.SwitchOptions(p4info=pathlib.Path(info), p4blob=pathlib.Path(program))
    async with fy.Switch("s", address, options) as switch:
        match, action = fy.P4TableMatch(type=0x88B5), fy.P4TableAction("punt")
        entry = fy.P4TableEntry("punted", match=match, action=action)
        await switch.insert([entry, fy.P4DigestEntry("seen_t", max_list_size=1)])
        assert [one async for one in switch.read(fy.P4TableEntry("punted"))] == [entry]
        packet = asyncio.ensure_future(anext(switch.read_packets()))
        digest = asyncio.ensure_future(anext(switch.read_digests("seen_t")))
        await switch.write([fy.P4PacketOut(one, port=1, unused=0) for one in (listed, other)])
        assert ((await packet).payload, (await packet)["port"]) == (listed, 2)
        assert (await digest).data == [{"source": 7, "port": 2}]
        counters = switch.read(fy.P4DirectCounterEntry("punts"))
        assert [(one.packet_count, one.byte_count) async for one in counters] == [(1, 60)]
        await switch.delete_all()
        assert [one async for one in switch.read(fy.P4TableEntry())] == []
asyncio.run(main())
""",
    "p4runtime-shell": """
import p4runtime_sh.shell as sh
sh.setup(device_id=1, grpc_addr=address, election_id=(0, 1), config=sh.FwdPipeConfig(info, program))
try:
    entry = sh.TableEntry("punted")(action="punt")
    entry.match["type"] = "0x88b5"
    entry.insert()
    (held,) = sh.TableEntry("punted").read()
    assert held.match["type"].exact.value == listed[12:14]
    arrivals = sh.PacketIn()
    sh.PacketOut(listed, port="1").send()
    packet = arrivals.packet_in_queue.get(timeout=20).packet
    assert (packet.payload, packet.metadata[0].value) == (listed, b"\\x02")
    assert [one.packet_count for one in sh.DirectCounterEntry("punts").read()] == [1]
    entry.delete()
    assert list(sh.TableEntry("punted").read()) == []
finally:
    sh.teardown()
""",
}


def command(target):
    return [shutil.which(BMV2)] if target == "bmv2" else [QUENCH, "switch", "--insecure"]


@pytest.mark.parametrize("client", CLIENTS)
def test_a_client_pushes_writes_reads_and_streams(target, client, tmp_path):
    add_veth_pair("port1", "port2")
    flags = ["--no-p4", "--device-id", 1, "-i", "1@port1", "-i", "2@port2"]
    flags += ["--", "--grpc-server-addr", P4RUNTIME, "--cpu-port", 255]
    switch, program = Process(tmp_path / "switch.log", *command(target), *flags), Program("punt")
    try:
        connect().close()
        python, script = ROOT / f".venv/{client}/bin/python", START + CLIENTS[client]
        run(python, "-c", script, P4RUNTIME, program.info_path, program.json, timeout=60)
    finally:
        switch.stop()
        run("ip", "link", "delete", "port1")


PORT_WATCHER = """
import asyncio, subprocess, sys, finsy as fy
async def main():
    async with fy.Switch("s", sys.argv[1]) as switch:
        assert [(one.id, one.name, one.up) for one in switch.ports] == [(7, "port1", True)]
        gnmi, state = switch.gnmi_client, "interfaces/interface[name=*]/state"
        assert (await gnmi.capabilities()).supported_models[0].name == "openconfig-interfaces"
        assert [one.value for one in await gnmi.get(fy.GNMIPath(state + "/mtu"))] == [1500]
        samples = gnmi.subscribe()
        samples.sample(fy.GNMIPath(state + "/counters"), sample_interval=1)
        assert [one.path.last async for one in samples.synchronize()] == ["in-pkts", "out-pkts"]
        assert (await anext(samples.updates())).path.last == "in-pkts"
        samples.cancel()
        subprocess.run(["ip", "link", "set", "port2", "down"], check=True)
        while switch.ports["port1"].up:
            await asyncio.sleep(0.05)
asyncio.run(main())
"""


def test_finsy_follows_the_embedded_switch_s_ports_over_gnmi(tmp_path):
    add_veth_pair("port1", "port2")
    flags = ["--no-p4", "--device-id", 1, "-i", "7@port1"]
    switch = Process(tmp_path / "switch.log", *command("embedded"), *flags)
    try:
        connect().close()
        run(ROOT / ".venv/finsy/bin/python", "-c", PORT_WATCHER, P4RUNTIME, timeout=60)
    finally:
        switch.stop()
        run("ip", "link", "delete", "port1")


# The tutorials' own runner, with this in place of its prompt. It notes the traffic classes in
# which h1's datagrams reach h2, which are sent faster than the `ecn` exercise's link carries them.
EXERCISE = """
import json, sys, p4
p4.__path__.append("p4")
import run_exercise
RECEIVER = '''
import socket
s = socket.socket(type=socket.SOCK_DGRAM)
s.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
s.bind(("", 4321))
s.settimeout(3)
print(flush=True)
while True: print(s.recvmsg(99, 99)[1][0][2][0], flush=True)
'''
SENDER = '''
import socket, time
s = socket.socket(type=socket.SOCK_DGRAM)
s.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 1)
for _ in range(600): s.sendto(bytes(1000), ("10.0.2.2", 4321)); time.sleep(0.002)
'''
def look(runner):
    receiver = runner.net["h2"].popen([sys.executable, "-c", RECEIVER])
    receiver.stdout.readline()
    runner.net["h1"].popen([sys.executable, "-c", SENDER]).wait()
    with open("seen.json", "w") as seen:
        json.dump(sorted(set(map(int, receiver.stdout.read().split()))), seen)
run_exercise.ExerciseRunner.do_net_cli = look
run_exercise.ExerciseRunner(sys.argv[1], "logs", "pcaps", sys.argv[2], sys.argv[3]).run_exercise()
"""


@pytest.mark.parametrize(
    ("name", "classes"), [("basic", [1]), ("ecn", [1, 3]), ("qos", [46 << 2 | 1])]
)
def test_a_solution_of_the_tutorials(target, tmp_path, name, classes):
    if "TUTORIALS" not in os.environ or not shutil.which("p4c-bm2-ss"):
        pytest.skip("this needs p4c-bm2-ss, and a checkout of p4lang/tutorials in TUTORIALS")
    tutorials, folder = Path(os.environ["TUTORIALS"]), tmp_path / name
    shutil.copytree(tutorials / "exercises" / name, folder)
    (folder / "build").mkdir()
    outputs = ["-o", f"build/{name}.json", "--p4runtime-files", f"build/{name}.p4.p4info.txtpb"]
    run("p4c-bm2-ss", *outputs, f"solution/{name}.p4", cwd=folder)
    # The tutorials import this message, which comes with PI and not with the `p4runtime` package.
    (message := folder / "p4/tmp/p4config.proto").parent.mkdir(parents=True)
    fields = "bool reassign = 1; bytes device_data = 3;"
    message.write_text(f'syntax = "proto3"; message P4DeviceConfig {{ {fields} }}')
    protoc = [sys.executable, "-m", "grpc_tools.protoc", "-I.", "--python_out=."]
    run(*protoc, message.relative_to(folder), cwd=folder)
    (switch := tmp_path / "switch_grpc").write_text(
        f'#!/bin/sh\nexec {" ".join(command(target))} "$@"\n'
    )
    switch.chmod(0o755)
    topology = "pod-topo/topology.json" if name == "basic" else "topology.json"
    # Whatever the runner leaves ends with these namespaces.
    alone = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-c"]
    alone += ['ip link set lo up && "$@"', "sh", "env", f"PYTHONPATH={tutorials / 'utils'}"]
    arguments = [topology, f"build/{name}.json", switch]
    run(*alone, sys.executable, "-c", EXERCISE, *arguments, cwd=folder, timeout=120)
    assert json.loads((folder / "seen.json").read_text()) == classes
