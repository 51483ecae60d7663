// Queue telemetry. It uses only counters, because bmv2's P4Runtime cannot read registers.
// The controller turns the counters back into depths and drops.
//
// A tail drop is invisible to P4. So ingress numbers the unicast packets of each egress queue, and
// egress adds up the gaps in those sequence numbers. A reordered packet first looks like a gap. When
// it arrives, egress counts it as late, and the controller subtracts it from the drops.

#ifndef QUENCH_TELEMETRY_P4
#define QUENCH_TELEMETRY_P4

#include "ports.p4"
#include "types.p4"

control QuenchQueueEntry(in quench_port_t port, out bit<32> number, in quench_queue_t queue = 0) {
    @name(".quench_queue_offered") counter(QUENCH_QUEUES, CounterType.packets) offered;
    @name(".quench_queue_last_in") register<bit<32>>(QUENCH_QUEUES) last_numbers;

    // The index is set outside the action. Inside it, p4c would make a new variable for each use.
    bit<32> cell;

    action count() {
        offered.count(cell);
        last_numbers.read(number, cell);
        number = number + 1;
        last_numbers.write(cell, number);
    }

    apply {
        cell = QUENCH_QUEUE_INDEX(port, queue);
        count();
    }
}

// The sequence number of the last packet that left each queue.
@name(".quench_queue_last_out") register<bit<32>>(QUENCH_QUEUES) quench_queue_last_out;

// Apply this in egress to each packet that passed QuenchQueueEntry, with the number that it got there.
control QuenchQueueExit(in standard_metadata_t std, in bit<32> number, in quench_queue_t queue = 0) {
    // A counter only adds 1, so a gap is counted as its four hexadecimal digits.
    // The index is queue ++ port ++ position ++ digit.
    @name(".quench_queue_gaps") counter(QUENCH_QUEUES * 64, CounterType.packets) gaps;
    @name(".quench_queue_late") counter(QUENCH_QUEUES, CounterType.packets) late;
    // One bin for each depth below 256, then 16 bins for each doubling. The index is
    // queue ++ port ++ bin.
    @name(".quench_queue_depth") counter(QUENCH_QUEUES * 512, CounterType.packets) depths;

    // This holds the queue's index when an action starts.
    bit<32> cell;

    action count_drops() {
        bit<32> last;
        quench_queue_last_out.read(last, cell);
        if (number - last == 1) {
            quench_queue_last_out.write(cell, number);
        } else if (last - number < 1 << 31) {
            late.count(cell);
        } else {
            // If the gap does not fit in four digits, the following packets count the rest.
            bit<32> gap = number - last - 1;
            if (gap > 0xffff) {
                gap = 0xffff;
            }
            last = last + gap + 1;
            quench_queue_last_out.write(cell, last);
            cell = cell << 6;
            cell[5:0] = 2w0 ++ gap[3:0];
            gaps.count(cell);
            cell[5:0] = 2w1 ++ gap[7:4];
            gaps.count(cell);
            cell[5:0] = 2w2 ++ gap[11:8];
            gaps.count(cell);
            cell[5:0] = 2w3 ++ gap[15:12];
            gaps.count(cell);
            cell = cell >> 6;
        }
    }

    action count_depth() {
        if (std.enq_qdepth < 256) {
            cell = (cell << 9) | (bit<32>)std.enq_qdepth;
        } else {
            // Halve until 16 <= top < 32. Each halving is worth 16 bins.
            quench_depth_t top = std.enq_qdepth >> 4;
            cell = (cell << 9) | 240;
            if (top >= 4096) { top = top >> 8; cell = cell + 128; }
            if (top >= 256)  { top = top >> 4; cell = cell + 64; }
            if (top >= 64)   { top = top >> 2; cell = cell + 32; }
            if (top >= 32)   { top = top >> 1; cell = cell + 16; }
            cell = cell + (bit<32>)top;
        }
        depths.count(cell);
    }

    action count() {
        count_drops();
        count_depth();
    }

    apply {
        cell = QUENCH_QUEUE_INDEX(std.egress_port, queue);
        count();
    }
}

#endif
