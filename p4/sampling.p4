// Samples the packets of a port that has a standing queue, so that the controller can say which flows
// and hosts cause it. A sample is a digest, which needs no CPU port and no clone.

#ifndef QUENCH_SAMPLING_P4
#define QUENCH_SAMPLING_P4

#include <quench/telemetry.p4>

#include "headers.p4"

// A sample is one field, because bmv2 clears each field of a digest for every packet, sampled or not.
// controller/src/drivers/v1model/samples.rs reads its parts, which have these numbers of bytes:
//
//     number 4, queue index 4, length 4, source MAC 6, DSCP 1, source 16, destination 16, protocol 1, ports 4
//
// The packet's sequence number keeps the switch from dropping a sample as a repetition. An IPv4
// address is mapped into IPv6. A frame that is not IP has its EtherType in place of the ports.
struct quench_flow_sample_t {
    bit<448> parts;
}

// A queue stands if this many packets are ahead of the one that joins it.
const bit<32> STANDING_QUEUE = 4;
// All queues of the port are then sampled for this many microseconds, because a strict class can
// cause another's backlog and have none itself.
const bit<48> CONGESTED_MICROSECONDS = 20000;
// No port samples more than 1 in 8 packets. A probability is in units of 2^-32.
const bit<32> MAX_SAMPLING = 1 << 29;
// A switch sends at most one sample in this many microseconds, after a burst of SAMPLE_BURST.
const bit<48> SAMPLE_INTERVAL = 2500;
const bit<48> SAMPLE_BURST    = 40;

// Multiples of the golden ratio spread evenly, and fall in step with no sender's rhythm.
#define SAMPLING_DRAW(number) (number * 0x9e3779b9)
const bit<96> IPV4_MAPPED = 0xffff;

// Apply it at the end of ingress, with the `number` that QuenchQueueEntry gave the packet.
@noWarn("uninitialized-use")
control FlowSampler(in headers_t hdr, in standard_metadata_t std, in quench_dscp_or_none_t dscp,
                    in bit<32> number) {
    // The time at which the samples sent so far are paid for.
    @name(".quench_samples_until") register<bit<48>>(1) samples_until;

    @name(".quench_congested_until") register<bit<48>>(QUENCH_PORTS) congested_until;

    bool is_sampled;

    // `cell` and `until` each serve several times, as every variable costs bmv2 time on each packet.
    @name(".quench_sample_flows")
    action sample(bit<32> probability) {
        is_sampled = false;
        bit<32> cell = QUENCH_QUEUE_INDEX(std.egress_spec, std.priority);
        bit<32> last_out;
        quench_queue_last_out.read(last_out, cell);
        cell[11:9] = 0;
        bit<48> until;
        congested_until.read(until, cell);
        if (number - last_out > STANDING_QUEUE) {
            until = std.ingress_global_timestamp + CONGESTED_MICROSECONDS;
        }
        congested_until.write(cell, until);
        if (SAMPLING_DRAW(number) < probability && std.ingress_global_timestamp < until) {
            samples_until.read(until, 0);
            if (until < std.ingress_global_timestamp) {
                until = std.ingress_global_timestamp;
            }
            if (until < std.ingress_global_timestamp + SAMPLE_BURST * SAMPLE_INTERVAL) {
                until = until + SAMPLE_INTERVAL;
                is_sampled = true;
            }
            samples_until.write(0, until);
        }
    }

    @name(".quench_flow_sampling")
    table probabilities {
        key = { std.egress_spec: exact @name("port"); }
        actions = { sample; }
        const default_action = sample(MAX_SAMPLING);
        size = QUENCH_PORTS;
    }

    apply {
        if (SAMPLING_DRAW(number) < MAX_SAMPLING) {
            probabilities.apply();
            if (is_sampled) {
                bit<296> flow;
                if (hdr.ipv4.isValid()) {
                    flow = IPV4_MAPPED ++ hdr.ipv4.source ++ IPV4_MAPPED ++ hdr.ipv4.destination
                        ++ hdr.ipv4.protocol ++ 32w0;
                } else if (hdr.ipv6.isValid()) {
                    flow = hdr.ipv6.source ++ hdr.ipv6.destination ++ hdr.ipv6.next_header ++ 32w0;
                } else {
                    flow = (bit<296>)hdr.ethertype.value;
                }
                // Only a datagram's first fragment has ports, and all of them are one flow.
                if (hdr.ports.isValid() && !(hdr.ipv4.isValid() && MORE_FRAGMENTS(hdr.ipv4))) {
                    flow[31:0] = hdr.ports.both;
                }
                digest<quench_flow_sample_t>(1, {
                    number ++ QUENCH_QUEUE_INDEX(std.egress_spec, std.priority) ++ std.packet_length
                    ++ hdr.ethernet.source ++ dscp ++ flow });
            }
        }
    }
}

#endif
