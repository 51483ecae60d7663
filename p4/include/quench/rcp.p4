// RCP: a port offers one rate to all of its flows, and stamps it on their packets. Once a period,
//
//     R = R (1 + F)        F = (T / d) (alpha (C - y) - beta q / d) / C
//
// which is (34) of "Stability Analysis of QCN: The Averaging Principle". Under AP and AP2, R then
// goes halfway back once or twice within the period. Under PD, F is 3/4 F less 1/4 of the last F.
//
// P4 has no timers, so an update is made by the first packet that leaves after it is due.

#ifndef QUENCH_RCP_P4
#define QUENCH_RCP_P4

#include "types.p4"

// RFC 3692 sets this IP protocol aside for experiments.
const bit<8> QUENCH_PROTOCOL_RCP = 253;

// This header sits between IP and the transport header. Its rates count whole frames, in kb/s.
header quench_rcp_h {
    bit<8>  protocol;
    bit<24> reserved;
    // The lowest rate that a port on the path has offered. The sender sets it to all ones.
    bit<32> rate;
    // The `rate` that last arrived from the other end, or 0.
    bit<32> echo;
}

// A port that has been idle for this many periods goes back to its initial rate.
const bit<64> QUENCH_RCP_MEMORY = 16;

// Adds a packet to the port's load, whether or not it has an RCP header, and lowers `rate` to the rate
// that the port offers.
control QuenchRcp(in standard_metadata_t std, inout bit<32> rate) {
    // R, and R before this period's change, in units of 2^-32 of the link's rate.
    @name(".quench_rcp_share")    register<bit<64>>(QUENCH_PORTS) shares;
    @name(".quench_rcp_target")   register<bit<64>>(QUENCH_PORTS) targets;
    // These describe the current period: its start, the depth and F at its start, the bytes sent,
    // and how often R has gone halfway back.
    @name(".quench_rcp_start")    register<bit<64>>(QUENCH_PORTS) starts;
    @name(".quench_rcp_depth")    register<quench_depth_t>(QUENCH_PORTS) depths;
    @name(".quench_rcp_change")   register<bit<64>>(QUENCH_PORTS) changes;
    @name(".quench_rcp_sent")     register<bit<64>>(QUENCH_PORTS) bytes;
    @name(".quench_rcp_halvings") register<bit<64>>(QUENCH_PORTS) halvings_made;

    // The index is set outside the action. Inside it, p4c would make a new variable for each use.
    bit<32> port;

    // Times are in microseconds. `capacity` is the bytes that the link carries in a period. F gains
    // `per_byte` for each of them that was unused, and loses `per_packet` for each queued packet.
    // Both are in units of 2^-44.
    @name(".quench_offer")
    action set_law(bit<32> period, bit<32> part, bit<2> halvings, bit<1> derivative,
                   bit<48> capacity, bit<16> frame_size, bit<62> per_byte, bit<62> per_packet,
                   bit<33> initial, bit<33> least, bit<32> link_rate) {
        bit<64> share;
        bit<64> start;
        bit<64> sent;
        bit<64> made;
        shares.read(share, port);
        starts.read(start, port);
        bytes.read(sent, port);
        halvings_made.read(made, port);

        bit<64> elapsed = (bit<64>)std.egress_global_timestamp - start;
        // This holds either the R to which a halving moves, or the last F.
        bit<64> earlier;
        if (share == 0 || elapsed >= QUENCH_RCP_MEMORY * (bit<64>)period) {
            share = (bit<64>)initial;
            start = (bit<64>)std.egress_global_timestamp;
            depths.write(port, std.deq_qdepth);
            changes.write(port, 0);
            sent = 0;
            made = (bit<64>)halvings;
        } else if (made < (bit<64>)halvings && elapsed >= (made + 1) * (bit<64>)part) {
            targets.read(earlier, port);
            share = (share + earlier) >> 1;
            made = made + 1;
        } else if (elapsed >= (bit<64>)period) {
            quench_depth_t before;
            depths.read(before, port);
            changes.read(earlier, port);
            // The bytes that arrived are those that were sent, plus the queue's growth.
            int<64> depth = (int<64>)(bit<64>)std.deq_qdepth;
            int<64> arrived = (int<64>)sent
                            + (depth - (int<64>)(bit<64>)before) * (int<64>)(bit<64>)frame_size;
            // From here on F is in units of 2^-24.
            int<64> change = (((int<64>)(bit<64>)capacity - arrived) * (int<64>)(bit<64>)per_byte
                              - depth * (int<64>)(bit<64>)per_packet) >> 20;
            changes.write(port, (bit<64>)change);
            int<64> last_quarters = (int<64>)(bit<64>)derivative;
            change = (change * (4 - last_quarters) - (int<64>)earlier * last_quarters) >> 2;
            if (change > 1 << 24) {
                change = 1 << 24;
            } else if (change < -(1 << 24)) {
                change = -(1 << 24);
            }

            targets.write(port, share);
            share = share * (bit<64>)((1 << 24) + change) >> 24;
            if (share > 1 << 32) {
                share = 1 << 32;
            }
            if (share < (bit<64>)least) {
                share = (bit<64>)least;
            }
            start = start + (bit<64>)period;
            depths.write(port, std.deq_qdepth);
            sent = 0;
            made = 0;
        }
        sent = sent + (bit<64>)std.packet_length;
        shares.write(port, share);
        starts.write(port, start);
        bytes.write(port, sent);
        halvings_made.write(port, made);

        bit<32> offered = (bit<32>)(share * (bit<64>)link_rate >> 32);
        if (offered < rate) {
            rate = offered;
        }
    }

    @name(".quench_rcp")
    table laws {
        key = { std.egress_port: exact @name("port"); }
        actions = { set_law; @defaultonly NoAction; }
        const default_action = NoAction;
        size = QUENCH_PORTS;
    }

    apply {
        port = (bit<32>)std.egress_port;
        laws.apply();
    }
}

#endif
