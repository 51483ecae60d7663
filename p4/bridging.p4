// L2 forwarding, on every target. Broadcast, multicast and unknown destinations are flooded, which
// carries ARP and neighbor discovery. The controller limits the flood group to a spanning tree.
//
// The program that includes this defines STATIONS.

#ifndef QUENCH_BRIDGING_P4
#define QUENCH_BRIDGING_P4

#include <quench/types.p4>

const bit<16> FLOOD_GROUP = 1;

typedef bit<2> decision_t;
const decision_t L2_FORWARD = 0;
const decision_t L2_ROUTE  = 1;
const decision_t L2_FLOOD = 2;

// Looks up a frame's destination. For a known station, this sets `egress`. For the switch's own
// address, it sets `salt`, and the caller must route the frame.
control Bridge(in quench_mac_t destination, out decision_t decision, inout quench_port_t egress,
               inout bit<32> salt) {
    @name(".quench_forward")
    action forward(quench_port_t port) {
        decision = L2_FORWARD;
        egress = port;
    }

    @name(".quench_route")
    action route(@name("salt") bit<32> value) {
        decision = L2_ROUTE;
        salt = value;
    }

    @name(".quench_flood")
    action flood() {
        decision = L2_FLOOD;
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
