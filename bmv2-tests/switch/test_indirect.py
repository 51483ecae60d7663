"""Action profiles, value sets, idle timeouts and older compilers' JSON, held to what bmv2 does."""

import json
import random
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from google.rpc import code_pb2 as code
from p4.v1 import p4runtime_pb2 as pb

from harness import run, wait_for
from harness.bench import PORTS
from harness.p4runtime import id_of
from harness.programs import Entry, Program
from harness.sides import NEEDS_BMV2, assert_same_frames, both_switches
from harness.thrift import thrift

pytestmark = [pytest.mark.quiet, NEEDS_BMV2]

INSERT, MODIFY, DELETE = pb.Update.INSERT, pb.Update.MODIFY, pb.Update.DELETE
PROGRAM = Program("indirect")
INFO = PROGRAM.info
OTHER = 0x9000


@pytest.fixture(scope="module")
def switches(tmp_path_factory):
    with both_switches(tmp_path_factory.mktemp("switches")) as both:
        yield both


@pytest.fixture
def sides(switches):
    push(switches)
    return switches


def push(sides, program=None):
    for side in sides:
        side.client.push(program or PROGRAM.json.read_bytes(), info=INFO)


def short(number):
    return number.to_bytes(max(1, (number.bit_length() + 7) // 8))


def frame(destination=1, source=2, kind=OTHER, rest=b""):
    return (destination.to_bytes(6) + source.to_bytes(6) + kind.to_bytes(2) + rest).ljust(64, b".")


def call(action, *arguments):
    params = [{"param_id": at, "value": short(one)} for at, one in enumerate(arguments, start=1)]
    return {"action_id": id_of(INFO.actions, action), "params": params}


def member(number, action=None, profile="hops"):
    profile = id_of(INFO.action_profiles, profile)
    fields = {"action_profile_id": profile, "member_id": number, "action": action}
    return pb.Entity(action_profile_member=fields)


def group(number, members=(), profile="hops", **more):
    fields = {"action_profile_id": id_of(INFO.action_profiles, profile), "group_id": number}
    return pb.Entity(action_profile_group=fields | {"members": members} | more)


def entry(key, table="spread", **action):
    match = [{"field_id": 1, "exact": {"value": short(key)}}]
    fields = {"table_id": id_of(INFO.tables, table), "match": match, "action": action or None}
    return pb.Entity(table_entry=fields)


def one_shot(key, actions):
    return entry(key, action_profile_action_set={"action_profile_actions": actions})


def write(sides, *updates):
    for side in sides:
        assert not any(side.client.write(*updates)), side.name


def compare(sides, frames, context, count=None):
    for side in sides:
        side.exchange(frames, count)
    assert_same_frames(*sides, context)
    return sides[0].sent


def held(side, *wildcards):
    """Reads without repeats, because PI lists a member once for each unit of its weight."""
    found = side.client.read(*wildcards)
    for one in found:
        if one.HasField("action_profile_group"):
            one.action_profile_group.members.sort(key=lambda listed: listed.member_id)
    return sorted(set(map(str, found)))


def random_action(chance):
    if chance.random() < 0.2:
        return call("reflect")
    return call("send", chance.choice(PORTS), chance.getrandbits(48))


def random_manual_update(chance, members):
    """Draws a write that PI either applies whole, or refuses before it has changed anything."""
    kind, number = chance.choice([INSERT, INSERT, MODIFY, DELETE]), chance.randint(1, 5)
    what = chance.choice(["member", "member", "group", "group", "spread", "stamp"])
    if what == "group" and members:
        chosen = chance.sample(sorted(members), chance.randint(1, len(members)))
        return kind, group(
            number, [{"member_id": n, "weight": chance.randint(1, 3)} for n in chosen]
        )
    if what == "spread":
        field = chance.choice(["action_profile_member_id", *["action_profile_group_id"] * 3])
        return kind, entry(chance.randint(1, 3), **{field: number})
    if what == "stamp" and chance.random() < 0.5:
        return kind, entry(OTHER, "stamped", action_profile_member_id=number)
    if what == "stamp":
        return kind, member(number, call("stamp", 0xA000 + chance.getrandbits(8)), "stamps")
    return kind, member(number, random_action(chance))


def random_one_shot_update(chance, _):
    actions = [
        {"action": random_action(chance), "weight": chance.randint(1, 3)}
        for _ in range(chance.randint(1, 4))
    ]
    return chance.choice([INSERT, MODIFY, MODIFY, DELETE]), one_shot(chance.randint(1, 3), actions)


@pytest.mark.parametrize("draw", [random_manual_update, random_one_shot_update])
def test_a_selector_picks_bmv2_s_member_after_any_writes(sides, draw):
    (own, peer), chance, members, applied = sides, random.Random(1), set(), 0
    wildcards = [pb.Entity(table_entry={})]
    if draw is random_manual_update:
        wildcards += [pb.Entity(action_profile_member={}), pb.Entity(action_profile_group={})]
    for step in range(12):
        for _ in range(12):
            kind, entity = draw(chance, members)
            (ours,), (theirs,) = (side.client.write((kind, entity)) for side in sides)
            assert (ours == code.OK) == (theirs == code.OK), f"{kind} {entity}: {ours}, {theirs}"
            applied += ours == code.OK
            listed = own.client.read(member(0))
            members = {one.action_profile_member.member_id for one in listed}
        frames = [frame(chance.randint(1, 4), chance.getrandbits(48)) for _ in range(50)]
        compare(sides, frames, f"step {step}")
    assert held(own, *wildcards) == held(peer, *wildcards)
    assert applied > 40


def test_a_member_is_left_out_while_its_watch_port_is_down(sides):
    def ports_in_use(side):
        return {port for port, sent in side.exchange(frames).items() if sent}

    frames = [frame(source=source) for source in range(30)]
    actions = [{"action": call("send", port, port), "weight": port} for port in (1, 2)]
    watching = [actions[0] | {"watch_port": b"\x03"}, actions[1] | {"watch": 2}]
    write(sides, (INSERT, one_shot(1, watching)))
    assert held(sides[0], pb.Entity(table_entry={})) == [str(one_shot(1, watching))]
    for state, expected in (("up", {1, 2}), ("down", {2}), ("up", {1, 2})):
        for side in sides:
            run("ip", "link", "set", f"{side.name}-host3", state)
            side.sockets[3].getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
            wait_for(lambda side=side, to=expected: ports_in_use(side) == to, f"port 3 {state}")
        compare(sides, frames, state)


def test_the_refusals_are_those_of_the_specification(sides):
    """P4Runtime, "Action Profile Member and Group"."""
    client, send = sides[0].client, call("send", 2, 2)
    first, weights = {"member_id": 1, "weight": 1}, [{"member_id": 1, "weight": 17}]
    cases = [
        (INSERT, member(0, send), code.INVALID_ARGUMENT),
        (INSERT, member(1, call("stamp", 1)), code.INVALID_ARGUMENT),
        (INSERT, member(1, send), code.OK),
        (INSERT, member(1, send), code.ALREADY_EXISTS),
        (INSERT, group(1, [first, {"member_id": 2, "weight": 1}]), code.NOT_FOUND),
        (INSERT, group(1, [first, first]), code.INVALID_ARGUMENT),
        (INSERT, group(1, [{"member_id": 1}]), code.INVALID_ARGUMENT),
        (INSERT, group(1, weights), code.RESOURCE_EXHAUSTED),
        (INSERT, group(1, [first], max_size=17), code.INVALID_ARGUMENT),
        (INSERT, group(1, profile="stamps"), code.INVALID_ARGUMENT),
        (INSERT, group(1, [first], max_size=2), code.OK),
        (MODIFY, group(1, [first], max_size=3), code.INVALID_ARGUMENT),
        (DELETE, member(1), code.FAILED_PRECONDITION),
        (INSERT, entry(2, action=send), code.INVALID_ARGUMENT),
        (INSERT, entry(2, action_profile_group_id=2), code.NOT_FOUND),
        (INSERT, one_shot(2, [{"action": send, "weight": 1}]), code.INVALID_ARGUMENT),
        (INSERT, entry(1, action_profile_group_id=1), code.OK),
        (DELETE, group(1), code.FAILED_PRECONDITION),
        (MODIFY, group(1), code.OK),
        (DELETE, member(1), code.OK),
    ]
    assert client.write(*[case[:2] for case in cases]) == [case[2] for case in cases]
    # An empty group is a hit that runs no action.
    assert sides[0].exchange([frame()])[1] == [frame().hex()]


def value_set(name, *members):
    def match(values):
        return [{"field_id": n, "exact": {"value": short(v)}} for n, v in enumerate(values, 1)]

    listed = [{"match": match(values)} for values in members]
    fields = {"value_set_id": id_of(INFO.value_sets, name), "members": listed}
    return pb.Entity(value_set_entry=fields)


def test_value_sets_steer_the_parser(sides):
    """bmv2's value sets are filled through Thrift, because PI has none."""
    sets = [value_set("tagged", [0x0101], [0x0707]), value_set("nested", [1, 0x0203], [0, 0x0102])]
    write(sides[:1], *[(MODIFY, one) for one in sets])
    for name, values in (
        ("tagged", ["\x01\x01", "\x07\x07"]),
        ("nested", ["\x22\x03", "\x01\x02"]),
    ):
        for value in values:
            thrift("standard:bm_parse_vset_add", (1, 0), (2, name), (3, value))
    tags = [b"\x22\x03", b"\x01\x02", b"\x02\x03"]
    frames = [frame(kind=kind, rest=tag) for kind in (0x0101, 0x0707, OTHER) for tag in tags]
    sent = compare(sides, frames, "value sets")[3]
    assert [len(one) // 2 for one in sent] == [60, 60, 62] * 2 + [64] * 3

    client = sides[0].client
    assert held(sides[0], pb.Entity(value_set_entry={})) == sorted(map(str, sets))
    wrong = [[[n] for n in range(5)], [[1], [1]], [[1 << 16]], [[1, 2]]]
    assert client.write(*[(MODIFY, value_set("tagged", *one)) for one in wrong]) == [
        code.RESOURCE_EXHAUSTED,
        code.INVALID_ARGUMENT,
        code.OUT_OF_RANGE,
        code.INVALID_ARGUMENT,
    ]
    write(sides[:1], (MODIFY, value_set("tagged")))
    assert sides[0].exchange(frames)[3] == [one.hex() for one in frames]


def learned(source, timeout):
    entity = PROGRAM.entity(Entry("learned", [source], "NoAction"))
    entity.table_entry.idle_timeout_ns, entity.table_entry.controller_metadata = timeout, source
    return entity


def test_an_idle_entry_is_reported_and_a_busy_one_is_not(sides):
    start, timeout, asked = time.monotonic(), 10**9, entry(2, "learned")
    asked.table_entry.time_since_last_hit.SetInParent()
    write(sides, *[(INSERT, learned(*one)) for one in ((1, timeout), (2, timeout), (3, 0))])
    with ThreadPoolExecutor() as pool:
        reports = [pool.submit(next, side.client.answers) for side in sides]

        def keep_busy():
            compare(sides, [frame(source=2)], "a hit")
            assert time.monotonic() - start >= 1 or not any(one.done() for one in reports)
            return all(one.done() for one in reports)

        wait_for(keep_busy, "the notifications")
    idle = entry(1, "learned").table_entry
    idle.idle_timeout_ns, idle.controller_metadata = timeout, 1
    for side, report in zip(sides, reports, strict=True):
        assert list(report.result().idle_timeout_notification.table_entry) == [idle], side.name
        (busy,) = (one.table_entry for one in side.client.read(asked))
        assert busy.time_since_last_hit.elapsed_ns < busy.idle_timeout_ns == timeout
        untimed = entry(1, "stamped", action_profile_member_id=1)
        untimed.table_entry.idle_timeout_ns = timeout
        updates = [(INSERT, member(1, call("stamp", 1), "stamps")), (INSERT, untimed)]
        assert side.client.write(*updates) == [code.OK, code.INVALID_ARGUMENT]


def older(program):
    """Rewrites a program as P4_14's compiler would write it, and adds P4_14's primitives."""

    def field(*name):
        return {"type": "field", "value": list(name)}

    def number(value):
        return {"type": "hexstr", "value": hex(value)}

    kinds = {kind["name"]: kind | {"max_length": None} for kind in program["header_types"]}
    kept = ["ingress_port", "egress_spec", "egress_port", "instance_type", "packet_length"]
    standard = kinds["standard_metadata"]
    standard["fields"] = [one for one in standard["fields"] if one[0] in [*kept, "priority"]]
    standard["fields"].append(["padding", 2])
    # The tag's last bits are the length in bytes of what follows them.
    length = {"op": "*", "left": {"type": "local", "value": 1}, "right": number(8)}
    kinds["tag_h"] |= {"fields": [["kind", 6], ["id", 2], ["options", "*"]], "max_length": 4}
    kinds["tag_h"]["length_exp"] = {"type": "expression", "value": length}
    program |= {"header_types": list(kinds.values()), "field_aliases": []}
    for state in program["parsers"][0]["parse_states"]:
        always = {"value": "default", "mask": None, "next_state": None}
        state["transitions"] = [
            always | {"next_state": "tag"} if state["name"] == "start" else always
        ]

    source, kind = field("ethernet", "source"), field("ethernet", "type")
    arithmetic = [("add_to_field", source, number(-3)), ("subtract_from_field", kind, number(1))]
    for name in ("add", "subtract", "bit_xor", "bit_or", "bit_and", "shift_left", "shift_right"):
        operand = number(3) if "shift" in name else field("ethernet", "destination")
        arithmetic.append((name, source, source, operand))
        arithmetic.append(("add_to_field", source, kind))
    for action in program["actions"]:
        if action["name"] == "send":
            action["primitives"] += [{"op": op, "parameters": rest} for op, *rest in arithmetic]
        if action["name"] == "reflect":
            action["primitives"] = [{"op": "drop", "parameters": []}]
    ingress = program["pipelines"][0]
    selectors = {one["name"]: one.get("selector") for one in ingress.pop("action_profiles")}
    for table in ingress["tables"]:
        for key in table["key"]:
            del key["name"]
        if table["key"]:
            table.pop("default_entry", None)
        if "action_profile" in table:
            table["act_prof_name"] = table.pop("action_profile")
            table["selector"] = selectors[table["act_prof_name"]]
            del table["action_ids"]
    return json.dumps(program).encode()


def test_the_json_of_an_older_compiler(sides):
    push(sides, older(json.loads(PROGRAM.json.read_text())))
    chance = random.Random(1)
    actions = [
        {"action": call("send", port, chance.getrandbits(48)), "weight": 1} for port in PORTS
    ]
    dropping = [{"action": call("reflect"), "weight": 1}]
    write(sides, (INSERT, one_shot(1, actions)), (INSERT, one_shot(2, dropping)))
    frames = [
        frame(1 + at % 3, chance.getrandbits(48), rest=chance.randbytes(1)) for at in range(60)
    ]
    sent = compare(sides, frames, "older JSON", count=40)
    assert {len(one) // 2 for port in PORTS for one in sent[port]} == {60, 61, 62, 63}
    assert sum(map(len, sent.values())) == 40
