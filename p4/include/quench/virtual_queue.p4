// A virtual queue: the one that the port's packets would form on a slower link (Gibbens and Kelly,
// "Resource Pricing and the Evolution of Congestion Control").
//
// It runs in egress on the times at which the packets were queued, which are whole microseconds.

#ifndef QUENCH_VIRTUAL_QUEUE_P4
#define QUENCH_VIRTUAL_QUEUE_P4

#include "types.p4"

// Replaces a packet's depths at enqueue and at dequeue by the one that it meets in the virtual queue.
// As in the real one, that leaves out the packet which is being sent.
control QuenchVirtualQueue(in standard_metadata_t std, inout quench_depth_t met,
                           inout quench_depth_t left) {
    // In units of 2^-32 packets, as are `per_byte` and `per_microsecond`.
    @name(".quench_virtual_backlog") register<bit<64>>(QUENCH_PORTS) backlogs;
    @name(".quench_virtual_arrival") register<bit<32>>(QUENCH_PORTS) arrivals;

    // Were this set in the action, p4c would give each use a field of its own.
    bit<32> port;

    // Any backlog is gone after `longest` microseconds. A packet that meets `buffer` does not join.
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
            met = buffer;
        } else {
            met = (quench_depth_t)(backlog >> 32);
            backlog = backlog + (bit<64>)std.packet_length * (bit<64>)per_byte;
        }
        left = met;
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
