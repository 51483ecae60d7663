// Chooses a packet's queue on its egress port. Scheduling the queues is the switch's own work.

#ifndef QUENCH_QUEUES_P4
#define QUENCH_QUEUES_P4

#include "types.p4"

// What sent a notification. Every other packet is QUENCH_NO_NOTIFIER.
typedef bit<2> quench_notifier_t;
const quench_notifier_t QUENCH_NO_NOTIFIER = 0;
@noWarn("unused")
const quench_notifier_t QUENCH_NOTIFIER_SWITCH = 1;
@noWarn("unused")
const quench_notifier_t QUENCH_NOTIFIER_RECEIVER = 2;

// Sets `std.priority`. Apply it in ingress to each unicast packet, once `std.egress_spec` is known.
// Then pass `std.priority` to every control that has a parameter `queue`, in egress too.
control QuenchQueueSelector(inout standard_metadata_t std, in quench_dscp_or_none_t dscp,
                            in quench_notifier_t notifier = QUENCH_NO_NOTIFIER) {
    // From this the controller learns which queues' counters it must read.
    @name(".quench_queue_selected") counter(8, CounterType.packets) selected;

    @name(".quench_set_queue")
    action set_queue(bit<32> queue) {
        std.priority = queue[2:0];
        selected.count(queue);
    }

    @name(".quench_queues")
    table queues {
        key = {
            std.egress_spec: exact @name("port");
            dscp:            lpm   @name("dscp");
        }
        actions = { set_queue; @defaultonly NoAction; }
        const default_action = NoAction;
        size = QUENCH_PORT_CLASSES + QUENCH_PORTS;
    }

    @name(".quench_notification_queues")
    table notification_queues {
        key = { notifier: exact @name("notifier"); }
        actions = { set_queue; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 2;
    }

    apply {
        if (notifier == QUENCH_NO_NOTIFIER) {
            queues.apply();
        } else {
            notification_queues.apply();
        }
    }
}

#endif
