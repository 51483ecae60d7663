// ECN marking (RFC 3168 section 5, RFC 8257 section 3.1). The probability is 0 up to `min`, rises
// linearly up to `max` and is 1 beyond it. DCTCP's step at K is min = max = K.

#ifndef QUENCH_ECN_P4
#define QUENCH_ECN_P4

#include "types.p4"

// Decides whether a packet is to become CE. Not-ECT and CE packets are left as they are.
@noWarn("uninitialized-use")
control EcnMarker(in port_t port, in class_t class, in ecn_t ecn,
                  in depth_t enqueue_depth, in depth_t dequeue_depth, out bool mark) {
    @name(".quench_ecn_marks") counter(PORTS, CounterType.packets) marks;

    // Set by the action, and read only after a hit.
    depth_t depth;
    depth_t ramp_start;
    depth_t ramp_end;
    probability_t ramp_slope;

    @name(".quench_mark")
    action set_curve(depth_t min, depth_t max, probability_t slope, bit<1> at_dequeue) {
        depth = at_dequeue == 1 ? dequeue_depth : enqueue_depth;
        ramp_start = min;
        ramp_end = max;
        ramp_slope = slope;
    }

    @name(".quench_ecn")
    table curves {
        key = {
            port:  exact @name("port");
            class: exact @name("class");
        }
        actions = { set_curve; @defaultonly NoAction; }
        const default_action = NoAction;
        size = PORT_CLASSES;
    }

    apply {
        mark = false;
        if (ecn == ECN_ECT0 || ecn == ECN_ECT1) {
            if (curves.apply().hit) {
                if (depth > ramp_start) {
                    probability_t draw;
                    random(draw, 0, MAX_DRAW);
                    if (depth > ramp_end || draw < ramp_slope * (bit<32>)(depth - ramp_start)) {
                        mark = true;
                        marks.count((bit<32>)port);
                    }
                }
            }
        }
    }
}

// The IPv4 checksum once `ecn` has become CE (RFC 1624, equation 3). An incremental update holds
// with any options, and leaves a damaged header recognizably damaged.
bit<16> checksum_after_marking(in bit<16> checksum, in ecn_t ecn) {
    bit<32> sum = (bit<32>)~checksum + (bit<32>)(ECN_CE - ecn);
    return ~(bit<16>)(sum + (sum >> 16));
}

#endif
