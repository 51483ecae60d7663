// The QCN congestion point, with the formulas of <quench/qcn.p4> and depths in cells. It samples
// and works out Fb exactly. notification.p4 quantizes that, on the copy's pass.
//
// Fb and FbMax are kept multiplied by 32 / w, so that w moves from Q - Qold to Q - Qeq, and Qold
// is stored in one scale whatever the policy. That holds for w from 1/32 to 32.
//
// A packet reaches Qold once, and must then already know whether to replace it. Yet the odds of
// adaptive sampling rise with Fb, which depends on Qold. So the draw comes first: a hurdle that is
// uniform from 0 to FbMax. "Fb is above the hurdle" has the right odds, and can be written as
// "Qold is below a bar", which the register tests as it is read. The odds rise smoothly, where
// v1model's rise in 63 steps.

#ifndef QUENCH_TOFINO_QCN_P4
#define QUENCH_TOFINO_QCN_P4

#include "types.p4"

const int<32> ABOVE_ANY_DEPTH = 0x7fffffff;

#define DEPTH_SHIFT 5

// A calculation's fields share one group of containers, 12 on Tofino 2, so most change in place.
// Probabilities are in units of 2^-31, less one unit. A hurdle is drawn through `fb_mask`, and is
// void if it is above `fb_last`, which is FbMax - 1. `candidates` makes up for those.
#define SET_POINT(name, depth)                                                              \
    action name(bit<32> qeq, bit<32> sampling, bit<32> candidates, bit<8> offset_shift,     \
                bit<32> fb_mask, bit<32> fb_last, bit<32> fb_least, logarithm_t fb_max,     \
                bit<16> point) {                                                            \
        sure = (int<32>)(sampling - lot);                                                   \
        possible = (int<32>)(candidates - lot);                                             \
        sample.offset = (cells_t)(qeq - depth);                                             \
        sample.delta = (cells_t)(depth << DEPTH_SHIFT);                                     \
        sample.fb_max = fb_max;                                                             \
        shift = offset_shift;                                                               \
        hurdle = fb_mask & hurdle;                                                          \
        in_range = (int<32>)fb_last;                                                        \
        surplus = (int<32>)fb_least;                                                        \
        cell = point;                                                                       \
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

    DIE(lot_die, 32)
    DIE(hurdle_die, 32)

    bit<32> lot;
    bit<32> hurdle;
    bit<8> shift;
    bit<16> cell;
    // What is subtracted next: the weighted offset, and later Qold.
    int<32> term;
    int<32> bar;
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

    STEP(roll_lot, ROLL(lot_die, 32, lot))
    STEP(trim_lot, lot = lot >> 1)
    STEP(roll_hurdle, ROLL(hurdle_die, 32, hurdle))
    // Until the last step, `sample.delta` is Q.
    STEP(add_depth,
         in_range = in_range - (int<32>)hurdle;
         bar = sample.delta - (int<32>)hurdle;
         surplus = sample.delta - surplus)
    STEP(add_offset,
         sample.fb = sample.delta - term;
         surplus = surplus - term)
    STEP(set_bar, bar = bar - term)
    STEP(lift_bar, bar = ABOVE_ANY_DEPTH)
    STEP(drop_bar, bar = 0)
    STEP(take_previous,
         bar = term - bar;
         surplus = surplus - term;
         sample.fb = sample.fb - term;
         sample.delta = sample.delta - term)

    apply {
        roll_lot.apply();
        trim_lot.apply();
        roll_hurdle.apply();
        points.apply();
        weigh.apply();
        add_depth.apply();
        add_offset.apply();
        if (eligible && sure >= 0) {
            lift_bar.apply();
        } else if (eligible && possible >= 0 && in_range >= 0) {
            set_bar.apply();
        } else {
            drop_bar.apply();
        }
        Exchange.apply(cell, bar, sample.delta, term);
        take_previous.apply();
        if (bar < 0) {
            samples.count((bit<32>)port);
            if (surplus >= 0) {
                requests.count((bit<32>)port);
                mirror = MIRROR_REPORT;
            }
        }
    }
}

#endif
