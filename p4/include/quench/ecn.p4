// ECN marking (RFC 3168 section 5, RFC 8257 section 3.1). The probability is 0 up to `min`, rises
// linearly up to `max` and is 1 beyond it. DCTCP's step at K is min = max = K.

#ifndef QUENCH_ECN_P4
#define QUENCH_ECN_P4

#include "checksum.p4"
#include "types.p4"

// All markers add to this one counter.
@name(".quench_ecn_marks") counter(QUENCH_QUEUES, CounterType.packets) quench_ecn_marks;

// Decides whether a packet is to become CE. Not-ECT and CE packets are left as they are.
control QuenchEcnMarker(in quench_port_t port, in quench_class_t class, in quench_depth_t enq_qdepth,
                        in quench_depth_t deq_qdepth, in quench_ecn_t ecn, out bool mark,
                        in quench_queue_t queue = 0) {
    // `slope` is the probability that each packet of depth above `min` adds. It is 0 for a step.
    @name(".quench_mark")
    action set_curve(quench_depth_t min, quench_depth_t max, quench_probability_t slope,
                     bit<1> at_dequeue) {
        quench_depth_t depth = enq_qdepth;
        if (at_dequeue == 1) {
            depth = deq_qdepth;
        }
        if (depth > min) {
            quench_probability_t draw;
            random(draw, 0, QUENCH_MAX_DRAW);
            if (depth > max || draw < slope * (bit<32>)(depth - min)) {
                mark = true;
                quench_ecn_marks.count(QUENCH_QUEUE_INDEX(port, queue));
            }
        }
    }

    @name(".quench_ecn")
    table curves {
        key = {
            port:  exact @name("port");
            class: exact @name("class");
        }
        actions = { set_curve; @defaultonly NoAction; }
        const default_action = NoAction;
        size = QUENCH_PORT_CLASSES;
    }

    apply {
        mark = false;
        if (ecn == QUENCH_ECN_ECT0 || ecn == QUENCH_ECN_ECT1) {
            curves.apply();
        }
    }
}

// Gives the IPv4 checksum after the ECN field has changed from `ecn` to CE.
bit<16> quench_checksum_after_marking(in bit<16> checksum, in quench_ecn_t ecn) {
    return quench_checksum_after(checksum, (bit<16>)(QUENCH_ECN_CE - ecn));
}

#endif
