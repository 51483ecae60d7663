// Finds a packet's class on its egress port. Classes share the port's queue.

#ifndef QUENCH_CLASSES_P4
#define QUENCH_CLASSES_P4

#include "types.p4"

control QuenchClassifier(in quench_port_t port, in quench_dscp_t dscp, out quench_class_t class) {
    @name(".quench_set_class")
    action set_class(@name("class") quench_class_t id) {
        class = id;
    }

    @name(".quench_classes")
    table classes {
        key = {
            port: exact @name("port");
            dscp: exact @name("dscp");
        }
        actions = { set_class; }
        const default_action = set_class(0);
        size = QUENCH_PORT_CLASSES;
    }

    apply {
        classes.apply();
    }
}

#endif
