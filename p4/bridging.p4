// L2 forwarding. Broadcast, multicast and unknown destinations are flooded, which carries ARP and
// neighbor discovery. The controller limits the flood group to a spanning tree.

#ifndef QUENCH_BRIDGING_P4
#define QUENCH_BRIDGING_P4

#include "types.p4"

const bit<16> FLOOD_GROUP = 1;

control Bridge(in mac_t destination, inout standard_metadata_t std) {
    @name(".quench_forward")
    action forward(port_t port) {
        std.egress_spec = port;
    }

    @name(".quench_flood")
    action flood() {
        std.mcast_grp = FLOOD_GROUP;
    }

    @name(".quench_l2")
    table l2 {
        key = { destination: exact @name("destination"); }
        actions = { forward; @defaultonly flood; }
        const default_action = flood;
        size = STATIONS;
    }

    apply {
        l2.apply();
    }
}

#endif
