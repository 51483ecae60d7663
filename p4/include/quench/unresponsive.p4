// Finds the sources that ignore QCN's notifications. docs/protection.md has the method.
//
// The switch adds up the rate cuts that it has asked of each flow. Once they are deep, it waits for
// a reaction time. A flow that obeys is slow by then, and draws few more notifications. One that
// draws as many again has not slowed down, and its source is listed as unresponsive.

#ifndef QUENCH_UNRESPONSIVE_P4
#define QUENCH_UNRESPONSIVE_P4

#include "protection.p4"
#include "types.p4"

// An elapsed time from here up is negative, by at most 16 s.
const bit<32> QUENCH_NEGATIVE_TIME = 0xff000000;

// Apply it in egress after QuenchCongestionPoint, if that has set `sample.feedback`. `source` is the
// address that QuenchAdmission got. With `destination` and the transport's `ports` it names the flow.
control QuenchSourceMonitor(in standard_metadata_t std, in quench_class_t class, in bit<6> feedback,
                            in bit<128> source, in bit<128> destination, in bit<32> ports) {
    // A hash table with no chains. Each cell is a tag, the sum of its flow's cuts, and the time up to
    // which that sum is known. While the flow has time to react, that time is in the future.
    @name(".quench_flow_cuts") register<bit<64>>(1 << 12) cuts;

    // A cut is the natural logarithm of the factor by which a rate falls, in units of 2^-18. `step`
    // is the cut for one step of feedback, and `deep` the sum after which a flow must be slow.
    // `recovery` is the most that a slow flow undoes in 256 microseconds. `delay` is in microseconds.
    // `port` repeats the key, and `salt` is that of `quench_join`.
    @name(".quench_monitor")
    action monitor(bit<32> port, bit<32> salt, bit<18> step, bit<23> deep, bit<32> recovery,
                   bit<23> delay) {
        bit<32> cell;
        hash(cell, HashAlgorithm.crc32, 32w0, { source, destination, ports }, 64w1 << 32);
        bit<8> tag = cell[31:24];
        cell = cell & 0xfff;
        bit<64> known;
        cuts.read(known, cell);
        if (known[63:56] != tag) {
            known = tag ++ 24w0 ++ std.enq_timestamp;
        }

        // The clock is the time of arrival, since what was already queued could not react.
        bit<32> elapsed = std.enq_timestamp - known[31:0];
        if (elapsed < QUENCH_NEGATIVE_TIME) {
            bit<64> before = (bit<64>)known[55:32] |-| ((bit<64>)elapsed * (bit<64>)recovery >> 8);
            bit<64> after = before + (bit<64>)step * (bit<64>)feedback;
            if (after >= (bit<64>)deep << 1) {
                known[55:0] = ((bit<24>)deep << 1) ++ std.enq_timestamp;
                cuts.write(cell, known);
                QUENCH_FIND_SOURCE(cell, known, source, salt);
                known[47:0] = std.egress_global_timestamp + QUENCH_LISTED_MICROSECONDS;
                quench_listed_sources.write(cell, known);
                quench_listed_until.write(port, known[47:0]);
                QUENCH_FORGET_SOLE_TRAFFIC(port);
            } else {
                if (before < (bit<64>)deep && after >= (bit<64>)deep) {
                    known[55:0] = (bit<24>)after
                               ++ (std.enq_timestamp + std.deq_timedelta + (bit<32>)delay);
                } else {
                    known[55:0] = (bit<24>)after ++ std.enq_timestamp;
                }
                cuts.write(cell, known);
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
