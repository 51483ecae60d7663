// Queue telemetry. It is all counters, since bmv2's P4Runtime cannot read registers.
// controller/src/counters.rs turns the cells back into depths and drops.
//
// A tail drop is invisible to P4. So ingress numbers the unicast packets of each egress port, and
// egress adds up the numbers that never came.

#ifndef QUENCH_TELEMETRY_P4
#define QUENCH_TELEMETRY_P4

#include "ports.p4"
#include "types.p4"

control QuenchQueueEntry(in quench_port_t port, out bit<32> number) {
    @name(".quench_queue_offered") counter(QUENCH_PORTS, CounterType.packets) offered;
    @name(".quench_queue_next_in") register<bit<32>>(QUENCH_PORTS) next_number;

    apply {
        offered.count((bit<32>)port);
        next_number.read(number, (bit<32>)port);
        next_number.write((bit<32>)port, number + 1);
    }
}

control QuenchDropCounter(in quench_port_t port, in bit<32> number) {
    // A counter only adds 1, so a gap is counted as its four hexadecimal digits.
    // The index is port ++ position ++ digit.
    @name(".quench_queue_gaps") counter(QUENCH_PORTS * 64, CounterType.packets) gaps;
    @name(".quench_queue_next_out") register<bit<32>>(QUENCH_PORTS) next_number;

    apply {
        bit<32> expected;
        next_number.read(expected, (bit<32>)port);
        if (number != expected) {
            // The next packets count what four digits cannot hold.
            bit<32> gap = number - expected;
            if (gap > 0xffff) {
                gap = 0xffff;
            }
            expected = expected + gap;
            bit<32> cell = (bit<32>)port << 6;
            cell[5:0] = 2w0 ++ gap[3:0];
            gaps.count(cell);
            cell[5:0] = 2w1 ++ gap[7:4];
            gaps.count(cell);
            cell[5:0] = 2w2 ++ gap[11:8];
            gaps.count(cell);
            cell[5:0] = 2w3 ++ gap[15:12];
            gaps.count(cell);
        }
        expected = expected + 1;
        next_number.write((bit<32>)port, expected);
    }
}

// One bin for each depth below 256, then 16 bins for each doubling. The index is port ++ bin.
control QuenchDepthHistogram(in quench_port_t port, in quench_depth_t depth) {
    @name(".quench_queue_depth") counter(QUENCH_PORTS * 512, CounterType.packets) depths;

    apply {
        bit<32> cell = (bit<32>)depth;
        if (depth >= 256) {
            // Halve until 16 <= top < 32. Each halving is worth 16 bins.
            quench_depth_t top = depth >> 4;
            cell = 240;
            if (top >= 4096) { top = top >> 8; cell = cell + 128; }
            if (top >= 256)  { top = top >> 4; cell = cell + 64; }
            if (top >= 64)   { top = top >> 2; cell = cell + 32; }
            if (top >= 32)   { top = top >> 1; cell = cell + 16; }
            cell = cell + (bit<32>)top;
        }
        cell = cell + ((bit<32>)port << 9);
        depths.count(cell);
    }
}

// For each packet that passed QuenchQueueEntry, with the number that it got there.
control QuenchQueueExit(in standard_metadata_t std, in bit<32> number) {
    apply {
        QuenchDropCounter.apply(std.egress_port, number);
        QuenchDepthHistogram.apply(std.egress_port, std.enq_qdepth);
    }
}

#endif
