"""The Tofino program's marking and congestion point, run at depths that the frames dictate."""

import math
import random
import struct
from fractions import Fraction

import pytest

from harness.frames import CE, ECT0, ECT1, NOT_ECT, frame, ipv4, ipv6
from harness.tofino import CELL_BYTES, MAX_DEPTH, at_depth, probe

pytestmark = pytest.mark.quiet

NEVER = 2**32 - 1


def parsed(notifications):
    """The feedback, offset and delta, by the number of the frame that each quotes."""
    fields = [struct.unpack("!H8xhh", one[14:28]) for one in notifications]
    return dict(zip((int.from_bytes(one[44:46]) for one in notifications), fields, strict=True))


def is_marked(one):
    return one[15] & 3 == CE


def spread(rng, low, high, count):
    """Returns both ends of a range, and numbers between that cover every order of magnitude."""
    between = (round(low - 1 + (high - low + 1) ** rng.random()) for _ in range(count))
    return [low, high, *between]


def walk(rng, qeq, w, count):
    """Returns depths that spread Fb over its whole range, mixed with jumps across all depths."""
    depths = [0, MAX_DEPTH, 0, MAX_DEPTH, MAX_DEPTH]
    while len(depths) < count:
        fb = rng.uniform(-0.05, 1.05) * qeq * (2 * w + 1)
        aimed = round((fb + qeq + w * depths[-1]) / (1 + w))
        leap = rng.choice([*spread(rng, 1, MAX_DEPTH, 2), rng.randint(0, qeq)])
        depths.append(max(0, min(MAX_DEPTH, aimed if rng.random() < 0.8 else leap)))
    return depths


def check_feedback(wrapper, packets, weights, count):
    rng, previous, errors, seen = random.Random(1), 0, [], set()

    def units(cells):
        return max(-32768, min(32767, cells * CELL_BYTES[wrapper.chip] // 64))

    for qeq, w in [(qeq, Fraction(w)) for qeq in packets for w in weights]:
        wrapper.load(f"qcn: {{qeq: {qeq} pkt, w: {w}, sampling: 100%}}")
        qeq *= wrapper.per_packet
        depths = walk(rng, qeq, w, count)
        found = parsed(wrapper.run([probe(*each) for each in enumerate(depths)])[1])
        for number, depth in enumerate(depths):
            fb = depth - qeq + w * (depth - previous)
            step = min(63, math.floor(63 * fb / (qeq * (2 * w + 1))))
            case = f"Qeq {qeq}, w {w}, Qold {previous}, Q {depth}"
            assert (number in found) == (step >= 1), case
            if step >= 1:
                assert abs(found[number][0] - step) <= 1, case
                assert found[number][1:] == (units(qeq - depth), units(depth - previous)), case
                errors.append(found[number][0] - step)
                seen.add(found[number][0])
            previous = depth
    assert seen == set(range(1, 64))
    print(f"\n{len(errors)} notifications, {errors.count(0) / len(errors):.1%} exact")


def test_feedback_is_within_one_step_of_the_formula(wrapper):
    check_feedback(wrapper, [1, 22, 27000], ["1/32", "2", "32"], 200)


@pytest.mark.full
def test_feedback_at_every_weight(wrapper):
    weights = [Fraction(2) ** power for power in range(-5, 6)]
    check_feedback(wrapper, [1, 3, 22, 250, 4000, 27000], weights, 1000)


def test_the_sampling_threshold_decides_before_qold_is_replaced(wrapper):
    wrapper.load("qcn: {qeq: 10 pkt, w: 1, base: 5%}", "wrapper_load")
    # At Q = 1.5 Qeq and Qold = Qeq, Fb = Qeq. The program has it times 32 / w, and FbMax is 3 Qeq.
    qeq = 10 * wrapper.per_packet
    depth, fb, candidate = qeq * 3 // 2, 32 * qeq, 2**32 // 4
    draws = [(NEVER, 0), (candidate, fb), (candidate, 3 * fb), (candidate, fb - 1), (0, 2**32 - 1)]
    frames = [probe(0, qeq), *(probe(n, depth, each) for n, each in enumerate(draws, start=1))]
    # Frame 4 still sees Qold = Qeq, and frame 5 sees 1.5 Qeq.
    found = parsed(wrapper.run(frames)[1])
    assert {number: fields[0] for number, fields in found.items()} == pytest.approx(
        {0: 21, 4: 21, 5: 10}, abs=1
    )
    assert wrapper.count("quench_qcn_samples", 3) == [3]


def test_adaptive_sampling_rises_tenfold_with_fb(wrapper):
    qeq, frames = 27 * wrapper.per_packet, 2000

    def sampled(depth):
        (before,) = wrapper.count("quench_qcn_samples", 3)
        wrapper.run([probe(0, depth)] * frames)
        return (wrapper.count("quench_qcn_samples", 3)[0] - before) / frames

    def near(chance):
        return pytest.approx(chance, abs=5 * math.sqrt(chance * (1 - chance) / frames))

    # On a steady queue Fb = Q - Qeq, and FbMax = 5 Qeq. On Tofino 1 that is 41,040 in the program's
    # scale, so more than a third of the sampling thresholds are void.
    wrapper.load("qcn: {qeq: 27 pkt, base: 5%}")
    assert [sampled(n * qeq) for n in (1, 3, 7)] == [near(0.05), near(0.23), near(0.5)]
    wrapper.load("qcn: {qeq: 27 pkt, sampling: 25%}")
    assert sampled(7 * qeq) == near(0.25)


def test_a_step_marks_past_k_whole_packets_of_cells(wrapper):
    k = 65 * wrapper.per_packet
    for at, depths in (
        ("enqueue", lambda q: (q, MAX_DEPTH)),
        ("dequeue", lambda q: (MAX_DEPTH, q)),
    ):
        wrapper.load(f"ecn: {{k: 65 pkt, at: {at}}}")
        cases = [
            (at_depth(frame(ip(ecn=ecn)), *depths(q)), at_depth(frame(ip(ecn=after)), *depths(q)))
            for ip in (ipv4, ipv6)
            for ecn in (NOT_ECT, ECT1, ECT0, CE)
            for q in (0, k, k + 1, MAX_DEPTH)
            for after in [CE if q > k and ecn != NOT_ECT else ecn]
        ]
        assert wrapper.run([sent for sent, _ in cases]) == ([left for _, left in cases], [])
    assert wrapper.count("quench_ecn_marks", 3) == [16]


def bisect(wrapper, depths, count, draws):
    """Finds for each depth how many of `count` random values mark. The lowest values are those."""
    low, high = [0] * len(depths), [count] * len(depths)
    for _ in range(count.bit_length()):
        faces = [min(count - 1, (a + b) // 2) for a, b in zip(low, high, strict=True)]
        frames = [probe(0, q, draws(face), ECT0) for q, face in zip(depths, faces, strict=True)]
        for at, one in enumerate(wrapper.run(frames)[0]):
            low[at], high[at] = (
                (faces[at] + 1, high[at]) if is_marked(one) else (low[at], faces[at])
            )
    return low


def check_ramps(wrapper, ramps, count):
    rng, worst = random.Random(2), 0
    for low, high, most in ramps:
        wrapper.load(
            f"ecn: {{min: {low} pkt, max: {high} pkt, probability: {most}}}", "wrapper_load"
        )
        low, high = low * wrapper.per_packet, high * wrapper.per_packet
        depths = [low, high + 1, *spread(rng, low + 1, high, count)]
        # One die has 2^15 faces. The other must have 0 in its last bits, and is tried with one 1,
        # which moves down from the top.
        faces = bisect(wrapper, depths, 2**15, lambda face: (0, face << 1))
        free_bits = bisect(wrapper, depths, 32, lambda face: (2**31 >> face, 0))
        found = [n / 2**15 / 2 ** (32 - bits) for n, bits in zip(faces, free_bits, strict=True)]
        assert found[:2] == [0, 1]
        for depth, chance in zip(depths[2:], found[2:], strict=True):
            exact = float(Fraction(most) * (depth - low) / (high - low))
            assert chance == pytest.approx(exact, rel=0.01), (low, high, most, depth)
            worst = max(worst, abs(chance / exact - 1))
    print(f"\nthe largest relative error is {worst:.3%}")


def test_a_ramp_is_within_one_percent_of_its_line(wrapper):
    check_ramps(wrapper, [(3, 133, "1/100"), (0, 27000, "1")], 36)


@pytest.mark.full
def test_ramps_of_many_shapes(wrapper):
    ends = [(0, 1), (20, 60), (5, 1000), (0, 27000), (26000, 27000)]
    check_ramps(wrapper, [(*pair, most) for pair in ends for most in ("1/1000", "1/5", "1")], 400)


def test_a_ramp_with_real_random_numbers(wrapper):
    wrapper.load("ecn: {min: 10 pkt, max: 50 pkt, probability: 80%}")
    # A fifth of 2000 and three fifths, to five standard deviations.
    for packets, expected, margin in ((20, 400, 90), (40, 1200, 110)):
        delivered, _ = wrapper.run([probe(0, packets * wrapper.per_packet, ecn=ECT0)] * 2000)
        assert sum(map(is_marked, delivered)) == pytest.approx(expected, abs=margin)
