// L2 forwarding. Broadcast, multicast and unknown destinations are flooded, which carries ARP and
// neighbor discovery. The controller limits the flood group to a spanning tree.

#ifndef QUENCH_BRIDGING_P4
#define QUENCH_BRIDGING_P4

#include <quench/types.p4>

const bit<16> FLOOD_GROUP = 1;
const bit<32> STATIONS    = 131072;

// A frame for the switch's own router gets that router's `salt`, which is never 0.
control Bridge(in quench_mac_t destination, inout standard_metadata_t std, inout bit<32> salt) {
    @name(".quench_forward")
    action forward(quench_port_t port) {
        std.egress_spec = port;
    }

    @name(".quench_route")
    action route(@name("salt") bit<32> value) {
        salt = value;
    }

    @name(".quench_flood")
    action flood() {
        std.mcast_grp = FLOOD_GROUP;
    }

    @name(".quench_l2")
    table l2 {
        key = { destination: exact @name("destination"); }
        actions = { forward; route; @defaultonly flood; }
        const default_action = flood;
        size = STATIONS;
    }

    apply {
        l2.apply();
    }
}

#endif
