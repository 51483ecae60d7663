// ECN marking, with the curve of <quench/ecn.p4> and depths in cells. A step is exact.
//
// A ramp's probability is (depth - min) * slope, and the chip cannot multiply. So one table gives
// the logarithm of the first factor, the slope's is added, and two more tables turn the sum into
// thresholds for two random numbers. The probability is within 0.7% of its true value.

#ifndef QUENCH_TOFINO_ECN_P4
#define QUENCH_TOFINO_ECN_P4

#include "types.p4"

#define CURVE @name("min") bit<32> low, @name("max") bit<32> high, logarithm_t slope

// Decides whether a packet is to become CE. Not-ECT and CE packets are left as they are.
@noWarn("uninitialized-use")
control EcnMarker(in quench_port_t port, in quench_class_t class, in depth_t at_enqueue,
                  in depth_t at_dequeue, in quench_ecn_t ecn, out bool mark) {
    @name(".quench_ecn_marks") QUENCH_COUNTER(QUENCH_PORTS) marks;

    RANDOM_SOURCE(coarse_source, 32)
    RANDOM_SOURCE(fine_source, 16)

    // A stage subtracts a field from a parameter, but not the other way round.
    cells_t below_min;
    cells_t below_max;
    // This is the logarithm of the probability times 2^64.
    logarithm_t chance;
    bit<32> coarse;
    bit<16> fine;

    @name(".quench_mark")
    action set_curve(CURVE) {
        below_min = (cells_t)(low - at_enqueue);
        below_max = (cells_t)(high - at_enqueue);
        chance = slope;
    }

    // An action cannot choose between two fields.
    @name(".quench_mark_at_dequeue")
    action set_curve_at_dequeue(CURVE) {
        below_min = (cells_t)(low - at_dequeue);
        below_max = (cells_t)(high - at_dequeue);
        chance = slope;
    }

    @name(".quench_pass")
    action pass() {
        below_min = 0;
        below_max = 0;
    }

    @name(".quench_ecn")
    table curves {
        key = {
            port:  exact @name("port");
            class: exact @name("class");
        }
        actions = { set_curve; set_curve_at_dequeue; @defaultonly pass; }
        const default_action = pass;
        size = SETTINGS;
    }

    @name(".quench_climb")
    action climb(logarithm_t logarithm) {
        chance = logarithm + chance;
    }

    @name(".quench_ramp")
    table ramp {
        key = { ODD_KEY(24, below_min[18:0]): lpm @name("below_min"); }
        actions = { climb; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 2048;
    }

    // Each bit of the mask halves the probability.
    @name(".quench_halve")
    action halve(bit<32> mask) {
        coarse = coarse & mask;
    }

    @name(".quench_halvings")
    table halvings {
        key = { chance[15:8]: exact @name("whole"); }
        actions = { halve; }
        const default_action = halve(0xffffffff);
        size = 64;
    }

    // The odds are from a half to 1, in units of 2^-15, less one unit.
    @name(".quench_bet")
    action bet(bit<16> odds) {
        fine = odds - fine;
    }

    @name(".quench_odds")
    table fractions {
        key = { chance[7:0]: exact @name("fraction"); }
        actions = { bet; }
        const default_action = bet(0);
        size = 256;
    }

    STEP(draw_coarse, DRAW(coarse_source, 32, coarse))
    STEP(draw_fine, DRAW(fine_source, 16, fine))
    STEP(trim_fine, fine = fine >> 1)

    apply {
        mark = false;
        draw_coarse.apply();
        draw_fine.apply();
        trim_fine.apply();
        curves.apply();
        ramp.apply();
        halvings.apply();
        fractions.apply();
        if (ecn == QUENCH_ECN_ECT0 || ecn == QUENCH_ECN_ECT1) {
            if (below_max < 0) {
                mark = true;
            } else if (below_min < 0) {
                if (chance[14:14] == 1 || (coarse == 0 && fine[15:15] == 0)) {
                    mark = true;
                }
            }
        }
        if (mark) {
            marks.count((bit<32>)port);
        }
    }
}

#endif
