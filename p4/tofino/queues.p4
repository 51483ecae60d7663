// Chooses a packet's queue on its egress port. The chip's scheduler also protects traffic that obeys
// marks from traffic that cannot be marked, because the two get different queues.

#ifndef QUENCH_TOFINO_QUEUES_P4
#define QUENCH_TOFINO_QUEUES_P4

#include "types.p4"

// A frame that is not IP counts as DSCP 0, and cannot be marked.
control ReadTrafficClass(in headers_t hdr, out quench_dscp_t dscp, out bit<1> markable) {
    apply {
        dscp = 0;
        markable = 0;
        if (hdr.ipv4.isValid()) {
            dscp = hdr.ipv4.dscp;
            if (hdr.ipv4.ecn != 0) {
                markable = 1;
            }
        } else if (hdr.ipv6.isValid()) {
            dscp = hdr.ipv6.dscp;
            if (hdr.ipv6.ecn != 0) {
                markable = 1;
            }
        }
    }
}

control QueueSelector(in quench_port_t port, in quench_dscp_t dscp, in bit<1> markable, in kind_t kind,
                      inout QueueId_t qid) {
    @name(".quench_set_queue")
    action set_queue(QueueId_t queue) {
        qid = queue;
    }

    @name(".quench_queues")
    table queues {
        key = {
            port:             exact @name("port");
            markable:         exact @name("markable");
            ODD_KEY(8, dscp): lpm   @name("dscp");
        }
        actions = { set_queue; @defaultonly NoAction; }
        const default_action = NoAction;
        // A change adds its entries before it removes the old ones, and all of them fit.
        size = 2 * (QUENCH_PORT_CLASSES + SLOTS);
    }

    @name(".quench_notification_queues")
    table notification_queues {
        key = { kind: exact @name("notifier"); }
        actions = { set_queue; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 2;
    }

    apply {
        if (kind == KIND_DATA) {
            queues.apply();
        } else {
            notification_queues.apply();
        }
    }
}

#endif
