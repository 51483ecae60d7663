// The QCN congestion point, with the formulas of <quench/qcn.p4> and depths in cells. It samples
// and works out Fb exactly. notification.p4 quantizes that, on the copy's pass.
//
// Fb and FbMax are kept multiplied by 32 / w, so that w moves from Q - Qold to Q - Qeq, and Qold
// is stored in one scale whatever the policy. That holds for w from 1/32 to 32.
//
// A packet can access the Qold register only once, so it must decide whether to replace Qold in that
// same access. But the probability of adaptive sampling rises with Fb, which depends on Qold. So the
// random draw comes first: `fb_threshold` is uniform from 0 to FbMax. "Fb is above `fb_threshold`" has
// the right probability, and can be rewritten as "Qold is below `qold_limit`", which the register
// tests as it is read. The probability rises smoothly, where v1model's rises in 63 steps.

#ifndef QUENCH_TOFINO_QCN_P4
#define QUENCH_TOFINO_QCN_P4

#include "types.p4"

const int<32> ABOVE_ANY_DEPTH = 0x7fffffff;

#define DEPTH_SHIFT 5

// The fields of one calculation must share a group of PHV containers, which has only 12 on Tofino 2.
// So most fields are updated in place.
// Probabilities are in units of 2^-31, less one unit. `fb_threshold` is a random number
// masked by `fb_mask`. It is rejected if it is above `fb_last`, which is FbMax - 1, and `candidates`
// is raised to make up for the rejections.
#define SET_POINT(name, depth)                                                          \
    action name(bit<32> qeq, bit<32> sampling, bit<32> candidates, bit<8> offset_shift, \
                bit<32> fb_mask, bit<32> fb_last, bit<32> fb_least, logarithm_t fb_max, \
                bit<16> point) {                                                        \
        sure = (int<32>)(sampling - draw);                                              \
        possible = (int<32>)(candidates - draw);                                        \
        sample.offset = (cells_t)(qeq - depth);                                         \
        sample.delta = (cells_t)(depth << DEPTH_SHIFT);                                 \
        sample.fb_max = fb_max;                                                         \
        shift = offset_shift;                                                           \
        fb_threshold = fb_mask & fb_threshold;                                          \
        in_range = (int<32>)fb_last;                                                    \
        surplus = (int<32>)fb_least;                                                    \
        cell = point;                                                                   \
    }

// A shift is by a constant, so each w has an action.
#define WEIGH(bits) @hidden action weigh_##bits() { term = sample.offset << bits; }

// When the packet's sender is to be notified, this fills `sample` and asks for a mirrored copy.
@noWarn("uninitialized-use")
control CongestionPoint(in quench_port_t port, in quench_class_t class, in depth_t at_enqueue,
                        in depth_t at_dequeue, in bool eligible, inout sample_t sample,
                        inout MirrorType_t mirror) {
    @name(".quench_qcn_samples")  QUENCH_COUNTER(QUENCH_PORTS) samples;
    @name(".quench_qcn_requests") QUENCH_COUNTER(QUENCH_PORTS) requests;

    RANDOM_SOURCE(sampling_source, 32)
    RANDOM_SOURCE(threshold_source, 32)

    bit<32> draw;
    bit<32> fb_threshold;
    bit<8> shift;
    bit<16> cell;
    // This holds the next term to subtract: the weighted offset, and later Qold.
    int<32> term;
    int<32> qold_limit;
    // Each of these holds when it is not negative. `surplus` ends as Fb, less the least that makes
    // a feedback of 1.
    int<32> sure;
    int<32> possible;
    int<32> in_range;
    int<32> surplus;

    @name(".quench_sample")            SET_POINT(set_point, at_enqueue)
    @name(".quench_sample_at_dequeue") SET_POINT(set_point_at_dequeue, at_dequeue)

    @name(".quench_skip")
    action skip() {
        sure = -1;
        possible = -1;
        shift = 0;
        cell = 0;
    }

    @name(".quench_qcn")
    table points {
        key = {
            port:  exact @name("port");
            class: exact @name("class");
        }
        actions = { set_point; set_point_at_dequeue; @defaultonly skip; }
        const default_action = skip;
        size = SETTINGS;
    }

    WEIGH(0) WEIGH(1) WEIGH(2) WEIGH(3) WEIGH(4) WEIGH(5)
    WEIGH(6) WEIGH(7) WEIGH(8) WEIGH(9) WEIGH(10)

    @hidden
    table weigh {
        key = { shift: exact; }
        actions = {
            weigh_0; weigh_1; weigh_2; weigh_3; weigh_4; weigh_5;
            weigh_6; weigh_7; weigh_8; weigh_9; weigh_10;
        }
        const default_action = weigh_0;
        const entries = {
            1: weigh_1; 2: weigh_2; 3: weigh_3; 4: weigh_4; 5: weigh_5;
            6: weigh_6; 7: weigh_7; 8: weigh_8; 9: weigh_9; 10: weigh_10;
        }
    }

    STEP(draw_sample, DRAW(sampling_source, 32, draw))
    STEP(trim_draw, draw = draw >> 1)
    STEP(draw_threshold, DRAW(threshold_source, 32, fb_threshold))
    // Until the last step, `sample.delta` is Q.
    STEP(add_depth,
         in_range = in_range - (int<32>)fb_threshold;
         qold_limit = sample.delta - (int<32>)fb_threshold;
         surplus = sample.delta - surplus)
    STEP(add_offset,
         sample.fb = sample.delta - term;
         surplus = surplus - term)
    STEP(set_limit, qold_limit = qold_limit - term)
    STEP(always_sample, qold_limit = ABOVE_ANY_DEPTH)
    STEP(never_sample, qold_limit = 0)
    STEP(take_previous,
         qold_limit = term - qold_limit;
         surplus = surplus - term;
         sample.fb = sample.fb - term;
         sample.delta = sample.delta - term)

    apply {
        draw_sample.apply();
        trim_draw.apply();
        draw_threshold.apply();
        points.apply();
        weigh.apply();
        add_depth.apply();
        add_offset.apply();
        if (eligible && sure >= 0) {
            always_sample.apply();
        } else if (eligible && possible >= 0 && in_range >= 0) {
            set_limit.apply();
        } else {
            never_sample.apply();
        }
        Exchange.apply(cell, qold_limit, sample.delta, term);
        take_previous.apply();
        if (qold_limit < 0) {
            samples.count((bit<32>)port);
            if (surplus >= 0) {
                requests.count((bit<32>)port);
                mirror = MIRROR_REPORT;
            }
        }
    }
}

#endif
