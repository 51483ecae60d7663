// Counts each port's frames and bytes.

#ifndef QUENCH_PORTS_P4
#define QUENCH_PORTS_P4

#include "types.p4"

control QuenchReceived(in quench_port_t port) {
    @name(".quench_port_received") QUENCH_BYTE_COUNTER(QUENCH_PORTS) received;

    apply {
        received.count((bit<32>)port);
    }
}

// Do not apply this to the switch's own notifications: bmv2 would count the sampled frame's length.
control QuenchSent(in quench_port_t port, in quench_queue_t queue = 0) {
    @name(".quench_port_sent") QUENCH_BYTE_COUNTER(QUENCH_QUEUES) sent;

    apply {
        sent.count(QUENCH_QUEUE_INDEX(port, queue));
    }
}

#endif
