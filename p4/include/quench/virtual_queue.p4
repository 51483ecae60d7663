// A virtual queue: the one that the port's packets would form on a slower link (Gibbens and Kelly,
// "Resource Pricing and the Evolution of Congestion Control").
//
// It runs in egress on the times at which the packets were queued, which are whole microseconds.

#ifndef QUENCH_VIRTUAL_QUEUE_P4
#define QUENCH_VIRTUAL_QUEUE_P4

#include "types.p4"

// Replaces a packet's depths at enqueue and at dequeue by the virtual queue's depth at its arrival.
// As with the real queue, the depth does not count the packet that is being sent.
control QuenchVirtualQueue(in standard_metadata_t std, inout quench_depth_t enq_qdepth,
                           inout quench_depth_t deq_qdepth) {
    // The backlog, `per_byte` and `per_microsecond` are all in units of 2^-32 packets.
    @name(".quench_virtual_backlog") register<bit<64>>(QUENCH_PORTS) backlogs;
    @name(".quench_virtual_arrival") register<bit<32>>(QUENCH_PORTS) arrivals;

    // The index is set outside the action. Inside it, p4c would make a new variable for each use.
    bit<32> port;

    // `longest` is the time in microseconds in which a full queue drains. A packet that arrives at a
    // depth of `buffer` is not added.
    @name(".quench_drain")
    action drain(bit<32> per_byte, bit<64> per_microsecond, bit<32> longest, quench_depth_t buffer) {
        bit<32> elapsed;
        arrivals.read(elapsed, port);
        arrivals.write(port, std.enq_timestamp);
        elapsed = std.enq_timestamp - elapsed;
        if (elapsed > longest) {
            elapsed = longest;
        }

        bit<64> backlog;
        backlogs.read(backlog, port);
        backlog = backlog |-| (bit<64>)elapsed * per_microsecond;
        if (backlog >> 32 >= (bit<64>)buffer) {
            enq_qdepth = buffer;
        } else {
            enq_qdepth = (quench_depth_t)(backlog >> 32);
            backlog = backlog + (bit<64>)std.packet_length * (bit<64>)per_byte;
        }
        deq_qdepth = enq_qdepth;
        backlogs.write(port, backlog);
    }

    @name(".quench_virtual_queues")
    table queues {
        key = { std.egress_port: exact @name("port"); }
        actions = { drain; @defaultonly NoAction; }
        const default_action = NoAction;
        size = QUENCH_PORTS;
    }

    apply {
        port = (bit<32>)std.egress_port;
        queues.apply();
    }
}

#endif
