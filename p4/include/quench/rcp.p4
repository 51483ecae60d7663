// RCP: a port offers one rate to all of its flows, and stamps it on their packets. Once a period,
//
//     R = R (1 + F)        F = (T / d) (alpha (C - y) - beta q / d) / C
//
// which is (34) of "Stability Analysis of QCN: The Averaging Principle". Under AP and AP2, R then
// goes halfway back once or twice within the period. Under PD, F is 3/4 F less 1/4 of the last F.
//
// The first packet that leaves after a step is due takes that step.

#ifndef QUENCH_RCP_P4
#define QUENCH_RCP_P4

#include "types.p4"

// RFC 3692 sets this IP protocol aside for experiments.
const bit<8> QUENCH_PROTOCOL_RCP = 253;

// Between IP and the transport. Rates are of frames, in kb/s.
header quench_rcp_h {
    bit<8>  protocol;
    bit<24> reserved;
    // The least that any port so far has offered. A sender starts it at all ones.
    bit<32> rate;
    // The `rate` that last arrived from the other end, or 0.
    bit<32> echo;
}

// A port whose last period began so many periods ago starts afresh.
const bit<64> QUENCH_RCP_MEMORY = 16;

// Counts a packet, with an RCP header or without. It lowers `rate` to what the port offers.
@noWarn("uninitialized-use")
control QuenchRcp(in standard_metadata_t std, inout bit<32> rate) {
    // R, and R before this period's change, in units of 2^-32 of the link's rate.
    @name(".quench_rcp_share")    register<bit<64>>(QUENCH_PORTS) shares;
    @name(".quench_rcp_target")   register<bit<64>>(QUENCH_PORTS) targets;
    // Of this period: when it began, the depth and F then, the bytes sent, and the halvings made.
    @name(".quench_rcp_start")    register<bit<64>>(QUENCH_PORTS) starts;
    @name(".quench_rcp_depth")    register<quench_depth_t>(QUENCH_PORTS) depths;
    @name(".quench_rcp_change")   register<bit<64>>(QUENCH_PORTS) changes;
    @name(".quench_rcp_sent")     register<bit<64>>(QUENCH_PORTS) bytes;
    @name(".quench_rcp_halvings") register<bit<64>>(QUENCH_PORTS) halvings_made;

    // Set by the action, and read only after a hit. Were `port` set below, p4c would give each use a
    // field of its own, and bmv2 clears every field for every packet.
    bit<32> port;
    bit<64> period_us;
    bit<64> part_us;
    bit<64> halvings_due;
    int<64> last_quarters;
    int<64> period_bytes;
    int<64> frame_bytes;
    int<64> byte_gain;
    int<64> packet_gain;
    bit<64> first_share;
    bit<64> least_share;
    bit<64> kilobits;

    // Times are in microseconds. `capacity` is the bytes of a period. F is `per_byte` for each of
    // them that was spare, less `per_packet` for each packet queued, in units of 2^-44.
    @name(".quench_offer")
    action set_law(bit<32> period, bit<32> part, bit<2> halvings, bit<1> derivative,
                   bit<48> capacity, bit<16> frame_size, bit<62> per_byte, bit<62> per_packet,
                   bit<33> initial, bit<33> least, bit<32> link_rate) {
        port = (bit<32>)std.egress_port;
        period_us = (bit<64>)period;
        part_us = (bit<64>)part;
        halvings_due = (bit<64>)halvings;
        last_quarters = (int<64>)(bit<64>)derivative;
        period_bytes = (int<64>)(bit<64>)capacity;
        frame_bytes = (int<64>)(bit<64>)frame_size;
        byte_gain = (int<64>)(bit<64>)per_byte;
        packet_gain = (int<64>)(bit<64>)per_packet;
        first_share = (bit<64>)initial;
        least_share = (bit<64>)least;
        kilobits = (bit<64>)link_rate;
    }

    @name(".quench_rcp")
    table laws {
        key = { std.egress_port: exact @name("port"); }
        actions = { set_law; @defaultonly NoAction; }
        const default_action = NoAction;
        size = QUENCH_PORTS;
    }

    apply {
        if (laws.apply().hit) {
            bit<64> now = (bit<64>)std.egress_global_timestamp;
            bit<64> share;
            bit<64> start;
            bit<64> sent;
            bit<64> made;
            shares.read(share, port);
            starts.read(start, port);
            bytes.read(sent, port);
            halvings_made.read(made, port);

            bit<64> elapsed = now - start;
            if (share == 0 || elapsed >= QUENCH_RCP_MEMORY * period_us) {
                share = first_share;
                starts.write(port, now);
                depths.write(port, std.deq_qdepth);
                changes.write(port, 0);
                sent = 0;
                made = halvings_due;
            } else if (made < halvings_due && elapsed >= (made + 1) * part_us) {
                bit<64> target;
                targets.read(target, port);
                share = (share + target) >> 1;
                made = made + 1;
            } else if (elapsed >= period_us) {
                quench_depth_t before;
                bit<64> last;
                depths.read(before, port);
                changes.read(last, port);
                // What arrived is what was sent, and what the queue grew by.
                int<64> depth = (int<64>)(bit<64>)std.deq_qdepth;
                int<64> arrived = (int<64>)sent + (depth - (int<64>)(bit<64>)before) * frame_bytes;
                // From here on F is in units of 2^-24.
                int<64> change = ((period_bytes - arrived) * byte_gain - depth * packet_gain) >> 20;
                changes.write(port, (bit<64>)change);
                change = (change * (4 - last_quarters) - (int<64>)last * last_quarters) >> 2;
                change = change > 1 << 24 ? 64s1 << 24 : change;
                change = change < -(1 << 24) ? -(64s1 << 24) : change;

                targets.write(port, share);
                share = share * (bit<64>)((1 << 24) + change) >> 24;
                share = share > 1 << 32 ? 64w1 << 32 : share;
                share = share < least_share ? least_share : share;
                starts.write(port, start + period_us);
                depths.write(port, std.deq_qdepth);
                sent = 0;
                made = 0;
            }
            shares.write(port, share);
            bytes.write(port, sent + (bit<64>)std.packet_length);
            halvings_made.write(port, made);

            bit<32> offered = (bit<32>)(share * kilobits >> 32);
            rate = offered < rate ? offered : rate;
        }
    }
}

#endif
