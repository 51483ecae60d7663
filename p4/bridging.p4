// L2 forwarding. Broadcast, multicast and unknown destinations are flooded, which carries ARP and
// neighbor discovery. The controller limits the flood group to a spanning tree.

#ifndef QUENCH_BRIDGING_P4
#define QUENCH_BRIDGING_P4

#include "headers.p4"
#include "routing.p4"

const bit<16> FLOOD_GROUP = 1;
const bit<32> STATIONS    = 131072;

// A frame for the switch's own address goes on to the router.
@noWarn("uninitialized-use")
control Bridge(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    bit<32> salt;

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
        key = { hdr.ethernet.destination: exact @name("destination"); }
        actions = { forward; route; @defaultonly flood; }
        const default_action = flood;
        size = STATIONS;
    }

    apply {
        switch (l2.apply().action_run) {
            route: { Router.apply(hdr, meta, std, salt); }
            flood: { exit; }
        }
    }
}

#endif
