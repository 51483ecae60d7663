// RED's averaged queue (Floyd and Jacobson, "Random Early Detection Gateways for Congestion
// Avoidance"). With each packet, average += weight (depth - average).

#ifndef QUENCH_AVERAGE_P4
#define QUENCH_AVERAGE_P4

#include "types.p4"

// Replaces a packet's depths at enqueue and at dequeue by its queue's average depth, rounded to the
// nearest packet.
control QuenchAverage(in quench_port_t port, inout quench_depth_t enq_qdepth,
                      inout quench_depth_t deq_qdepth, in quench_queue_t queue = 0) {
    // In units of 2^-20 packets.
    @name(".quench_average_depth") register<bit<64>>(QUENCH_QUEUES) averages;

    // The index is set outside the action. Inside it, p4c would make a new variable for each use.
    bit<32> cell;

    // `weight` is in units of 2^-24.
    @name(".quench_fold")
    action fold(bit<25> weight, bit<1> at_dequeue) {
        bit<64> depth = (bit<64>)(at_dequeue == 1 ? deq_qdepth : enq_qdepth) << 20;
        bit<64> average;
        averages.read(average, cell);
        average = (average * ((1 << 24) - (bit<64>)weight) + depth * (bit<64>)weight) >> 24;
        averages.write(cell, average);
        enq_qdepth = (quench_depth_t)((average + (1 << 19)) >> 20);
        deq_qdepth = enq_qdepth;
    }

    @name(".quench_averages")
    table weights {
        key = { port: exact @name("port"); }
        actions = { fold; @defaultonly NoAction; }
        const default_action = NoAction;
        size = QUENCH_PORTS;
    }

    apply {
        cell = QUENCH_QUEUE_INDEX(port, queue);
        weights.apply();
    }
}

#endif
