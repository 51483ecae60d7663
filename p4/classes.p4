// Finds a packet's class on its egress port. Classes share the port's queue.

#ifndef QUENCH_CLASSES_P4
#define QUENCH_CLASSES_P4

#include "types.p4"

control Classifier(in port_t port, in dscp_t dscp, inout class_t class) {
    @name(".quench_set_class")
    action set_class(@name("class") class_t id) {
        class = id;
    }

    @name(".quench_classes")
    table classes {
        key = {
            port: exact @name("port");
            dscp: exact @name("dscp");
        }
        actions = { set_class; @defaultonly NoAction; }
        const default_action = NoAction;
        size = PORT_CLASSES;
    }

    apply {
        classes.apply();
    }
}

#endif
