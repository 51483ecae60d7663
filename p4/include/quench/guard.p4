// Keeps hosts from forging QCN notifications. Apply it in ingress, to every frame that an agent
// could take for one, and drop the frame if it is `refused`.

#ifndef QUENCH_GUARD_P4
#define QUENCH_GUARD_P4

#include "types.p4"

control QuenchGuard(in quench_port_t port, out bool refused) {
    @name(".quench_qcn_refused") QUENCH_COUNTER(QUENCH_PORTS) refusals;

    @name(".quench_admit")
    action admit() {
        refused = false;
    }

    @name(".quench_refuse")
    action refuse() {
        refused = true;
    }

    @name(".quench_trusted")
    table trusted {
        key = { port: exact @name("port"); }
        actions = { admit; @defaultonly refuse; }
        const default_action = refuse;
        size = QUENCH_PORTS;
    }

    apply {
        if (trusted.apply().miss) {
            refusals.count((bit<32>)port);
        }
    }
}

#endif
