// Fair feedback for QCN, after AF-QCN (Kabbani, Alizadeh, Yasuda, Pan and Prabhakar, "AF-QCN:
// Approximate Fairness with Quantized Congestion Notification for Multi-tenanted Data Centers").
//
// AF-QCN counts each flow's bytes, and a timer works out the fair share. P4 has no timer and no loop
// over flows, so this control measures a flow's spacing: the bytes that its queue sends from one of the
// flow's packets to the next. A flow's share of the queue is its packet's length over its spacing.
// The same two values, averaged over the packets of all flows, give the typical share.

#ifndef QUENCH_FAIR_P4
#define QUENCH_FAIR_P4

#include "qcn.p4"
#include "types.p4"

// One step of the long division of `flow` by `known`, which adds `quarters` to the weight.
#define QUENCH_WEIGH(shift, quarters)     \
    if (flow >= known << shift) {         \
        flow = flow - (known << shift);   \
        weight = weight + quarters;       \
    }

// Apply it in egress to each packet of a class that uses it, and pass `weight` on to
// QuenchCongestionPoint. `flow` is a hash of the packet's flow, which the control overwrites.
//
// A flow at the typical share keeps its Fb. One that is a quarter below that share is never notified,
// and one that is a quarter above it has twice its Fb, plus an eighth of the greatest Fb.
control QuenchFairShare(in standard_metadata_t std, in quench_class_t class, inout bit<64> flow,
                        inout quench_weight_t weight, in quench_queue_t queue = 0) {
    // For each queue, the bytes that it has sent.
    @name(".quench_fair_sent") register<bit<64>>(QUENCH_QUEUES) sent_bytes;
    // For each queue, 64 times the mean spacing in 40 bits, and 64 times the mean length in 24.
    @name(".quench_fair_typical") register<bit<64>>(QUENCH_QUEUES) typicals;
    // A direct-mapped hash table. A cell has a flow's tag in 8 bits, its mean spacing in 28, and the
    // queue's bytes at its last packet in 28. A flow that finds another's tag counts as typical.
    @name(".quench_fair_flows") register<bit<64>>(1 << 16) flows;

    @name(".quench_weigh")
    action weigh() {
        bit<32> cell = QUENCH_QUEUE_INDEX(std.egress_port, queue);
        bit<64> sent;
        sent_bytes.read(sent, cell);
        sent = sent + (bit<64>)std.packet_length;
        sent_bytes.write(cell, sent);
        bit<64> typical;
        typicals.read(typical, cell);

        // The queue is hashed in, as a flow may cross the switch twice.
        flow = (flow + (bit<64>)cell) * 0x9e3779b97f4a7c15;
        cell = (bit<32>)flow[63:48];
        bit<64> known;
        flows.read(known, cell);
        if (known[63:56] == flow[47:40]) {
            known = 7 * (bit<64>)known[55:28] + (bit<64>)(sent[27:0] - known[27:0]) >> 3;
        } else {
            known = (bit<64>)typical[57:30];
        }
        sent[63:28] = flow[47:40] ++ known[27:0];
        flows.write(cell, sent);

        // A flow with under half of the typical share counts only in part, so that many small flows
        // do not make every large one look greedy.
        sent = (typical >> 29) + (bit<64>)std.packet_length;
        if (known < sent) {
            sent = known;
        }
        typical = typical - (typical >> 30 << 24) + (sent << 24)
                - (bit<64>)typical[23:6] + (bit<64>)std.packet_length;
        cell = QUENCH_QUEUE_INDEX(std.egress_port, queue);
        typicals.write(cell, typical);

        // If the flow has x times the typical share, 4 + weight is 16 x - 12, rounded and at most 8.
        known = known * (bit<64>)typical[23:0];
        flow = (32 * (typical >> 24) * (bit<64>)std.packet_length) |-| (23 * known);
        if (flow >= known << 4) {
            weight = 4;
        } else {
            weight = -4;
            QUENCH_WEIGH(3, 4) QUENCH_WEIGH(2, 2) QUENCH_WEIGH(1, 1)
        }
    }

    @name(".quench_fair_shares")
    table shares {
        key = {
            std.egress_port: exact @name("port");
            class:           exact @name("class");
        }
        actions = { weigh; @defaultonly NoAction; }
        const default_action = NoAction;
        size = QUENCH_PORT_CLASSES;
    }

    apply {
        shares.apply();
    }
}

#endif
