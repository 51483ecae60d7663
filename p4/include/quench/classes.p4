// Finds a packet's class on its egress port.

#ifndef QUENCH_CLASSES_P4
#define QUENCH_CLASSES_P4

#include "types.p4"

// This has a bit for each optional control that the class uses, so that a program can skip the tables
// of the others. A mechanism names its bit in `uses_bit`, in crates/mechanisms/. Bits 5 to 15 are free.
typedef bit<16> quench_uses_t;
#define QUENCH_USES_VIRTUAL_QUEUE(uses) (uses[0:0] == 1)
#define QUENCH_USES_AVERAGE(uses)       (uses[1:1] == 1)
#define QUENCH_USES_REM(uses)           (uses[2:2] == 1)
#define QUENCH_USES_RCP(uses)           (uses[3:3] == 1)
#define QUENCH_USES_FAIR_SHARE(uses)    (uses[4:4] == 1)

control QuenchClassifier(in quench_port_t port, in quench_dscp_t dscp, out quench_class_t class,
                         out quench_uses_t uses) {
    @name(".quench_set_class")
    action set_class(@name("class") quench_class_t id) {
        class = id;
        uses = 0;
    }

#ifndef QUENCH_PLAIN_CLASSES
    @name(".quench_set_class_using") @noWarn("unused")
    action set_class_using(@name("class") quench_class_t id, @name("uses") quench_uses_t used) {
        class = id;
        uses = used;
    }
#endif

    @name(".quench_classes")
    table classes {
        key = {
            port: exact @name("port");
            dscp: exact @name("dscp");
        }
        actions = {
            set_class;
#ifndef QUENCH_PLAIN_CLASSES
            set_class_using;
#endif
        }
        const default_action = set_class(0);
        size = QUENCH_PORT_CLASSES;
    }

    apply {
        classes.apply();
    }
}

#endif
