// Queue telemetry, all in counters.
//
// A tail drop is invisible to P4, and a register is private to its pipe, so packets are not
// numbered as on v1model. They get a color that changes about once a second (RFC 9341). Once a
// color's period is over, its drops are the packets that entered the queue less those that left.

#ifndef QUENCH_TOFINO_TELEMETRY_P4
#define QUENCH_TOFINO_TELEMETRY_P4

#include "types.p4"

const bit<32> BINS = 136;

// Only the hash unit can join bits from two containers, here and in the counters' indices.
control ColorMarker(in bit<48> nanoseconds, out bit<3> color) {
    JOINER(joiner, 3)

    STEP(set_color, color = JOIN(joiner, nanoseconds[32:32], nanoseconds[31:30]))

    apply {
        set_color.apply();
    }
}

control QueueEntry(in quench_port_t port, in bit<3> color) {
    @name(".quench_queue_offered") JOINED_COUNTER(12) offered;
    JOINER(joiner, 12)

    apply {
        COUNT_JOINED(offered, JOIN(joiner, port, color));
    }
}

// `row` is the port's first cell in the histogram.
@noWarn("uninitialized-use")
control QueueExit(in quench_port_t port, in bridged_h bridged, in bit<16> row,
                  in quench_depth_t depth) {
    @name(".quench_queue_taken") JOINED_COUNTER(12) taken;
    @name(".quench_queue_depth") QUENCH_COUNTER(SLOTS * BINS) depths;
    JOINER(joiner, 12)

    bit<16> cell;

    @name(".quench_bin")
    action set_bin(bit<16> bin) {
        cell = bin + row;
    }

    // One bin for each depth below 16 cells, then 8 bins for each doubling.
    @name(".quench_bins")
    table bins {
        key = { ODD_KEY(24, depth): lpm @name("depth"); }
        actions = { set_bin; }
        const default_action = set_bin(0);
        size = BINS;
    }

    apply {
        bins.apply();
        if (bridged.counted == 1) {
            COUNT_JOINED(taken, JOIN(joiner, port, bridged.color));
            depths.count((bit<32>)cell);
        }
    }
}

#endif
