// Finds the sources that ignore QCN's notifications. docs/concepts/protection.md explains the method.
//
// The switch adds up the rate cuts that it has asked of each flow. Once they are deep, it waits for
// a reaction time. A flow that obeys is slow by then, and causes few more notifications. One that
// causes as many again has not slowed down, and its source is listed as unresponsive. A source with
// many slow flows is found later, by how long it goes on getting the greatest feedback.

#ifndef QUENCH_UNRESPONSIVE_P4
#define QUENCH_UNRESPONSIVE_P4

#include "protection.p4"
#include "qcn.p4"
#include "types.p4"

// An elapsed time of this or more has wrapped round, and stands for a negative time of at most 16 s.
const bit<32> QUENCH_NEGATIVE_TIME = 0xff000000;

// A flow that obeys is down to 1/20 of its rate after cuts that add up to this, in units of 2^-18.
const bit<64> QUENCH_DEEP_CUT = 3 << 18;
// The sum of the greatest cuts at which a source is listed, in units of 2^-12. It would take 80 flows
// from their link's rate to the standard's floor.
const bit<64> QUENCH_SOURCE_CUTS = 600 << 12;

// Both hash tables are direct-mapped. A cell holds a tag, a sum of cuts, and the time of that sum.
// This macro reads a cell into `known`, and resets it if the tag belongs to another flow or source.
#define QUENCH_READ_CUTS(cuts, known, cell, tag)         \
    cuts.read(known, cell);                              \
    if (known[63:56] != tag) {                           \
        known = tag ++ 24w0 ++ std.enq_timestamp;        \
    }
// Gives the sum of cuts as of now. The sum loses `recovery` in 2^bits microseconds.
#define QUENCH_CUTS_LEFT(known, recovery, bits) \
    ((bit<64>)known[55:32] |-| ((bit<64>)(std.enq_timestamp - known[31:0]) * (bit<64>)recovery >> bits))

// Apply it in egress after QuenchCongestionPoint, if that has set `sample.feedback`. `source` is the
// hash that QuenchAdmission got. `destination` tells the source's flows apart, as the sum of the
// destination address's hash and the transport's ports does.
control QuenchSourceMonitor(in standard_metadata_t std, in quench_class_t class, in bit<6> feedback,
                            in quench_hash_t source, in bit<64> destination) {
    // While a flow has time to react, the time of its cell is in the future.
    @name(".quench_flow_cuts")   register<bit<64>>(1 << 12) flow_cuts;
    @name(".quench_source_cuts") register<bit<64>>(1 << 14) source_cuts;

    // Feedback up to `mild` comes to every flow of a healthy port, and recovery undoes it.
    // A cut is the natural logarithm of the factor by which a rate falls, in units of 2^-18. `step`
    // is the cut for one step of feedback. `recovery` is the cuts that a slow flow may get in 2^8
    // microseconds. `source_recovery` is the same for a slow source in 2^14, in units of 2^-12.
    // `delay` is in microseconds. `queue_index` and `salt` are those of `quench_join`.
    @name(".quench_monitor")
    action monitor(bit<32> queue_index, bit<64> salt, bit<6> mild, bit<18> step, bit<32> recovery,
                   bit<32> source_recovery, bit<23> delay) {
        if (feedback > mild) {
            bool is_unresponsive = false;
            quench_hash_t flow = quench_hash(quench_hash(source) + destination);
            bit<32> cell = 0;
            cell[11:0] = flow[63:52];
            bit<64> known;
            QUENCH_READ_CUTS(flow_cuts, known, cell, flow[51:44])
            // The clock is the time of arrival, since what was already queued could not react.
            if (std.enq_timestamp - known[31:0] < QUENCH_NEGATIVE_TIME) {
                bit<64> before = QUENCH_CUTS_LEFT(known, recovery, 8);
                bit<64> after = before + (bit<64>)step * (bit<64>)(feedback - mild);
                if (after >= QUENCH_DEEP_CUT << 1) {
                    known[55:0] = ((bit<24>)QUENCH_DEEP_CUT << 1) ++ std.enq_timestamp;
                    is_unresponsive = true;
                } else if (before < QUENCH_DEEP_CUT && after >= QUENCH_DEEP_CUT) {
                    known[55:0] = (bit<24>)after
                               ++ (std.enq_timestamp + std.deq_timedelta + (bit<32>)delay);
                } else {
                    known[55:0] = (bit<24>)after ++ std.enq_timestamp;
                }
                flow_cuts.write(cell, known);
            }

            cell[13:0] = QUENCH_SOURCE_CELL(source, salt);
            if (feedback == QUENCH_MAX_FEEDBACK) {
                QUENCH_READ_CUTS(source_cuts, known, cell, (source + salt)[49:42])
                known[55:0] = (bit<24>)(QUENCH_CUTS_LEFT(known, source_recovery, 14)
                                        + ((bit<64>)step * (bit<64>)feedback >> 6))
                           ++ std.enq_timestamp;
                if ((bit<64>)known[55:32] >= QUENCH_SOURCE_CUTS) {
                    known[55:32] = (bit<24>)QUENCH_SOURCE_CUTS;
                    is_unresponsive = true;
                }
                source_cuts.write(cell, known);
            }

            if (is_unresponsive) {
                QUENCH_LIST(queue_index, cell, source, std.egress_global_timestamp, known);
                cell[13:0] = queue_index[13:0];
                QUENCH_FORGET_SOLE_TRAFFIC(cell);
            }
        }
    }

    @name(".quench_monitors")
    table monitors {
        key = {
            std.egress_port: exact @name("port");
            class:           exact @name("class");
        }
        actions = { monitor; @defaultonly NoAction; }
        const default_action = NoAction;
        size = QUENCH_PORT_CLASSES;
    }

    apply {
        monitors.apply();
    }
}

#endif
