"""The congestion point: Fb = (Q - Qeq) + w (Q - Qold), and min(63, floor(63 Fb / FbMax))."""

from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Dot1Q

from harness.bench import FOR_LONG_BURSTS
from harness.frames import frame, ipv4, notification


def point(qeq, w, at="enqueue", sampling="100%"):
    return f"qcn: {{qeq: {qeq} pkt, w: {w}, sampling: {sampling}, at: {at}}}"


def frame_series(length, **options):
    return [frame(ipv4(number), **options) for number in range(length)]


def test_the_layout_of_a_notification(bench):
    bench.start(point(qeq=1, w=2))
    frames = frame_series(2)
    # Q = 1 and Qold = 0, so Fb = 0 + 2 = 2. FbMax = 5, and floor(63 * 2 / 5) = 25.
    header = bytes.fromhex(
        "020000000001 0600000000aa 22e7"  # to the sampled source, from the switch
        "0019 0600000000aa0003"  # version 0, feedback 25; the CPID of port 3
        "0000 0017 0000"  # Qeq - Q = 0; 1500 B are 23 units of 64 B; priority 0
        "020000000003 0040"  # the sampled destination; 64 quoted bytes
    )
    assert bench.burst(frames) == (frames, [header + frames[1][12:76]])


def test_a_growing_queue_is_reported_below_qeq_and_fb_is_clamped(bench):
    bench.start(point(qeq=4, w=2))
    frames = frame_series(24)
    # Fb = (Q - 4) + 2 and FbMax = 20, so it is 0 or less up to Q = 2, and 20 at Q = 22.
    by_hand = [3, 6, 9, 12, 15, 18, 22, 25, 28, 31, 34, 37, 40, 44, 47, 50, 53, 56, 59, 63, 63]
    expected = [notification(frames[q], fb, 4 - q, 1) for q, fb in enumerate(by_hand, start=3)]
    assert bench.burst(frames) == (frames, expected)
    page = bench.await_metric("quench_qcn_notifications_total", 21)
    assert page.values("quench_qcn_requests_total", port=3) == [21]
    assert page.values("quench_qcn_samples_total", port=3) == [25]


def test_a_shrinking_queue_is_not_reported_even_above_qeq(bench):
    bench.start(point(qeq=4, w=2, at="dequeue"))
    frames = frame_series(10)
    # Q falls from 9. First Fb = 5 + 2 * 9 = 23, and then Q - 4 - 2, which is 0 at Q = 6.
    by_hand = [(63, -5, 9), (6, -4, -1), (3, -3, -1)]
    expected = [notification(one, *case) for one, case in zip(frames, by_hand, strict=False)]
    assert bench.burst(frames) == (frames, expected)


def test_both_sides_of_every_quantization_edge(bench):
    bench.start(point(qeq=22, w=2))
    frames = frame_series(133, size=100)
    # Fb = Q - 20 takes every value up to 112, and FbMax = 110. Fb = 1 is less than one step.
    steps = {q: min(63, 63 * (q - 20) // 110) for q in range(22, 133)}
    assert set(steps.values()) == set(range(1, 64))
    expected = [notification(frames[q], step, 22 - q, 1) for q, step in steps.items()]
    assert bench.burst(frames)[1] == expected


def test_a_weight_below_one_loses_no_bits(bench):
    bench.start(point(qeq=2, w="1/2"))
    frames = frame_series(7)
    # Fb = Q - 1.5 and FbMax = 4.
    by_hand = enumerate([7, 23, 39, 55, 63], start=2)
    assert bench.burst(frames)[1] == [notification(frames[q], fb, 2 - q, 1) for q, fb in by_hand]


def test_each_class_has_its_own_qold(bench):
    bench.start(
        f"""version: 1
profiles: {{a: {{{point(qeq=3, w=1)}}}, plain: {{}}}}
apply:
  - {{profile: a, ports: [3]}}
  - {{profile: a, ports: [3], dscp: [26]}}
  - {{profile: plain, dscp: [46]}}"""
    )
    frames = [frame(ipv4(q, dscp=dscp)) for q, dscp in enumerate([0, 0, 46, 26, 0, 26])]
    # FbMax = 9. Qold is 0 for the first of DSCP 26, then 1 for DSCP 0, and then 3.
    by_hand = {3: (21, 0, 3), 4: (28, -1, 3), 5: (28, -2, 2)}
    assert bench.burst(frames)[1] == [notification(frames[q], *c) for q, c in by_hand.items()]


def test_tags_are_kept_and_a_short_frame_is_quoted_whole(bench):
    bench.start(point(qeq=1, w=2))
    plain = frame(ipv4())
    frames = [
        plain,
        frame(Dot1Q(vlan=9, prio=3, dei=1), ipv4()),
        plain[:12] + bytes.fromhex("22e9beef") + plain[12:100],
        frame(IPv6(src="fd00::1", dst="fd00::3"), size=60),
    ]
    assert bench.burst(frames)[1] == [
        notification(frames[1], 25, 0, 1, tags=bytes.fromhex("8100c009"), priority=3),
        notification(frames[2], 37, -1, 1, tags=bytes.fromhex("22e9beef")),
        notification(frames[3], 50, -2, 1),
    ]


def test_notifications_and_frames_from_groups_are_never_sampled(bench):
    bench.start(point(qeq=1, w=2), trusted=[1])
    plain = frame(ipv4())
    passing = plain[:12] + notification(plain, 63, -9, 9)[12:]
    frames = [plain, passing, passing, plain[:6] + b"\x03" + plain[7:]]
    # Notifications overtake data, except on a bmv2 whose policy uses only one queue.
    order = [0, 1, 2, 3] if bench.target == "bmv2" else [1, 2, 0, 3]
    assert bench.burst(frames) == ([frames[at] for at in order], [])
    page = bench.await_metric("quench_sent_packets_total", 5)
    assert page.values("quench_qcn_samples_total", port=3) == [2]


def test_notifications_leave_although_the_congested_queue_is_full(bench):
    bench.start(point(qeq=1, w=2), buffer=4)
    frames = frame_series(40)
    by_hand = enumerate([25, 37, 50], start=1)
    expected = [notification(frames[q], fb, 1 - q, 1) for q, fb in by_hand]
    assert bench.burst(frames, kept=4) == (frames[:4], expected)


def overload(bench, frames):
    """Returns the samples of a burst that stays far above Qeq."""
    before = bench.metrics()
    for _ in range(frames // 100):
        bench.send(1, *[frame(ipv4())] * 100)
        for _ in range(50):
            bench.receive(3)
    sent = before.sum("quench_sent_packets_total", port=3) + frames
    page = bench.await_metric("quench_sent_packets_total", sent)
    for _ in range(frames // 2):
        bench.receive(3)
    return page.sum("quench_qcn_samples_total") - before.sum("quench_qcn_samples_total")


def test_sampling_is_a_probability_that_adaptive_raises_up_to_tenfold(bench):
    adaptive = "qcn: {{qeq: {} pkt, sampling: adaptive, base: 5%, at: enqueue}}".format
    bench.start(point(qeq=1, w=2, sampling="25%"), rate="12 Mb/s", buffer=2000)
    # Each range is five standard deviations each way, around 250, 500 and 50.
    assert 180 <= overload(bench, 1000) <= 320
    bench.apply(adaptive(1))
    assert 420 <= overload(bench, 1000) <= 580
    bench.apply(adaptive(1900))
    assert 15 <= overload(bench, 1000) <= 85


def test_fair_feedback_spares_a_flow_below_its_share(bench):
    profile = "qcn: {qeq: 22 pkt, sampling: 100%, at: enqueue, feedback: fair}"
    bench.start(profile, rate=FOR_LONG_BURSTS, buffer=400)
    # Two flows have four frames in nine each, and a third has a third of the typical share.
    sources = [3 if number % 9 == 8 else 1 + number % 9 % 2 for number in range(360)]
    frames = [frame(ipv4(n, src=f"10.0.1.{source}"), size=100) for n, source in enumerate(sources)]
    # The quoted packet starts at byte 40. By the second half, the averages have settled.
    quoted = [(int.from_bytes(one[44:46]), one[15]) for one in bench.burst(frames)[1]]
    late = {number: feedback for number, feedback in quoted if number >= 180}
    assert late == {number: 63 for number in range(180, 360) if sources[number] != 3}
