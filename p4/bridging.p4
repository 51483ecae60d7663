// L2 forwarding, on every target. Broadcast, multicast and unknown destinations are flooded, which
// carries ARP and neighbor discovery. The controller limits the flood group to a spanning tree.
//
// The program that includes this defines STATIONS.

#ifndef QUENCH_BRIDGING_P4
#define QUENCH_BRIDGING_P4

#include <quench/types.p4>

const bit<16> FLOOD_GROUP = 1;

typedef bit<2> way_t;
const way_t WAY_BRIDGED = 0;
const way_t WAY_ROUTED  = 1;
const way_t WAY_FLOODED = 2;

// A bridged frame gets its `egress` port. One for the switch's own address is to be routed, and
// gets the switch's `salt`.
control Bridge(in quench_mac_t destination, out way_t way, inout quench_port_t egress,
               inout bit<32> salt) {
    @name(".quench_forward")
    action forward(quench_port_t port) {
        way = WAY_BRIDGED;
        egress = port;
    }

    @name(".quench_route")
    action route(@name("salt") bit<32> value) {
        way = WAY_ROUTED;
        salt = value;
    }

    @name(".quench_flood")
    action flood() {
        way = WAY_FLOODED;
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
