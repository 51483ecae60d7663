"""The drop counter, under a program whose frames say in which order they joined the queue."""

from harness.frames import frame, ipv4
from harness.p4runtime import Client
from harness.programs import Program

DROPPED = 0


def numbered(number):
    one = frame(ipv4())
    return one[:8] + number.to_bytes(4) + one[12:]


def test_a_packet_that_was_overtaken_is_no_drop(bench):
    program = Program("numbered")
    with Client(1 << 63) as owner:
        assert owner.arbitration_status() == 0
        owner.push(program.json.read_bytes(), info=program.info)
    # The controller may read while 2 or 6 is still missing, but then 8 to 10 are not counted yet.
    numbers = [1, 3, 2, 4, 5, 7, 6, DROPPED, DROPPED, DROPPED, 11, 12]
    bench.start("version: 1\nprofiles: {}\napply: []", rate="100 Mb/s", pipeline="external")
    bench.send(1, *map(numbered, numbers))
    assert [bench.receive(3) for _ in range(9)] == [numbered(n) for n in numbers if n != DROPPED]
    bench.await_metric("quench_queue_depth_bytes_count", 9)
    bench.await_metric("quench_drops_total", 3)
