"""A port's eight queues, frame by frame. Port 3 sends a frame in 50 ms."""

from scapy.layers.inet import IP

from harness import wait_for
from harness.bench import pending_frames
from harness.frames import ECT0, frame, ipv4, marked

LOW, HIGH = 26, 27


def policy(low, high):
    rules = [f"{{profile: {it}, ports: [3], dscp: [{n}]}}" for it, n in (("a", LOW), ("b", HIGH))]
    return f"version: 1\nprofiles: {{a: {{{low}}}, b: {{{high}}}}}\napply: [{', '.join(rules)}]"


def dscp_of(one):
    return IP(one[14:]).tos >> 2


def of_class(dscp):
    return frame(ipv4(ecn=ECT0, dscp=dscp))


def test_a_strict_class_overtakes_and_each_queue_has_its_own_depth_and_counters(bench):
    marking = "ecn: {k: 4 pkt}"
    strict = f"queue: {{id: 5, strict: true}}, {marking}"
    bench.start(policy(f"queue: {{id: 1}}, {marking}", strict), buffer=20)
    bench.send(1, *[of_class(LOW)] * 40, *[of_class(HIGH)] * 3)
    left = [bench.receive(3) for _ in range(23)]
    urgent = [at for at, one in enumerate(left) if dscp_of(one) == HIGH]
    # In one queue they would have been dropped, or else have left after all the others.
    assert len(urgent) == 3
    assert urgent[-1] < 12
    assert not any(marked([left[at] for at in urgent]))

    def total(page, name, **labels):
        return page.sum(f"quench_{name}_total", port=3, **labels)

    def settled():
        page = bench.metrics()
        return total(page, "sent_packets") + total(page, "drops") == 43 and page

    page = wait_for(settled, "every frame to be sent or dropped")
    assert total(page, "egress_queue_sent_packets", queue=5) == 3
    for name in ("drops", "ecn_marks"):
        assert total(page, f"egress_queue_{name}", queue=5) == 0
        assert total(page, f"egress_queue_{name}", queue=1) == total(page, name) >= 15
    assert page.values("quench_egress_queue_weight", port=3, queue=5) == [0]

    # The port's totals keep what the queues counted, after a policy that has none.
    pending_frames(bench.sockets[3])
    bench.apply("")
    bench.send(1, of_class(HIGH))
    assert dscp_of(bench.receive(3)) == HIGH
    bench.await_metric("quench_sent_packets_total", total(page, "sent_packets") + 1)


def test_weights_share_the_link_and_follow_a_new_policy(bench):
    def first_sixteen():
        bench.send(1, *[of_class(LOW), of_class(HIGH)] * 16)
        left = [dscp_of(bench.receive(3)) for _ in range(32)]
        return left[:16].count(LOW)

    rate = "1211.2 kb/s"
    bench.start(policy("queue: {id: 1, weight: 3}", "queue: {id: 2}"), rate=rate)
    assert first_sixteen() in (11, 12, 13)
    bench.apply(policy("queue: {id: 1}", "queue: {id: 2, weight: 3}"))
    assert first_sixteen() in (3, 4, 5)


def test_a_switch_with_one_queue_says_so_and_loses_nothing(bench):
    bench.switch.stop()
    bench.target_flags = ["--priority-queues", 1]
    bench.start_switch()
    bench.launch(policy("queue: {id: 1}", "queue: {id: 2}"))
    wait_for(lambda: "--priority-queues 8" in bench.status()["error"], "the missing queues")
    bench.send(1, of_class(LOW), of_class(HIGH))
    assert [dscp_of(bench.receive(3)) for _ in range(2)] == [LOW, HIGH]
    bench.apply("ecn: {k: 4 pkt}")
    assert not bench.status()["error"]


def test_a_switch_with_one_queue_protects_the_classes_from_each_other_there(bench):
    bench.switch.stop()
    bench.target_flags = ["--priority-queues", 1]
    bench.start_switch()
    bench.launch(policy("queue: {id: 1}, ecn: {k: 4 pkt}", "queue: {id: 2}"), rate="1211.2 kb/s")
    wait_for(lambda: "--priority-queues 8" in bench.status()["error"], "the missing queues")

    def protects():
        bench.send(1, *[of_class(LOW), of_class(HIGH)] * 10)
        return bench.metrics().sum("quench_protection_drops_total")

    wait_for(protects, "the unmarked class to lose its excess")
