// Chooses the ports that a frame is flooded to.
//
// A port with a `vlan` is an access port of 802.1Q. Its floods get that VLAN's tag, which tells the
// next switch where they belong, and lose it again on the way out of another access port.

#ifndef QUENCH_FLOODING_P4
#define QUENCH_FLOODING_P4

#include "bridging.p4"
#include "headers.p4"

// The multicast group of a VLAN is this plus its id.
const bit<16> VLAN_GROUPS = 0x7000;
// The instance of a group's replicas to access ports.
const bit<16> UNTAGGED = 2;

control Flood(inout headers_t hdr, in kind_t kind, inout standard_metadata_t std) {
    bit<12> tag = 0;
    bit<12> access_vlan = 0;
    bool is_trunk = false;
    bool is_refused = false;

    @name(".quench_access")
    action access(bit<12> vlan) {
        access_vlan = vlan;
    }

    @name(".quench_trunk")
    action trunk() {
        is_trunk = true;
    }

    // The link is not on the spanning tree. A neighbor that floods over it has missed a change of the
    // tree, and would make a loop. A notification comes back over the link that its sample took.
    @name(".quench_block")
    action block() {
        is_refused = kind != KIND_QCN;
    }

    @name(".quench_flood_ports")
    table ports {
        key = { std.ingress_port: exact @name("port"); }
        actions = { access; trunk; block; @defaultonly NoAction; }
        const default_action = NoAction;
        size = QUENCH_PORTS;
    }

    // Only a trunk may bring in a frame of one of the fabric's VLANs.
    @name(".quench_in_vlan")
    action in_vlan() {
        std.mcast_grp = VLAN_GROUPS + (bit<16>)tag;
        is_refused = !is_trunk;
    }

    @name(".quench_vlans")
    table vlans {
        key = { tag: exact @name("vlan"); }
        actions = { in_vlan; @defaultonly NoAction; }
        const default_action = NoAction;
        size = 4096;
    }

    apply {
        std.mcast_grp = FLOOD_GROUP;
        if (hdr.vlan.isValid()) {
            tag = hdr.vlan.id;
        }
        ports.apply();
        if (access_vlan != 0) {
            is_refused = tag != 0 && tag != access_vlan;
            hdr.vlan = {ETHERTYPE_VLAN, 0, 0, access_vlan};
            std.mcast_grp = VLAN_GROUPS + (bit<16>)access_vlan;
        } else if (tag != 0) {
            vlans.apply();
        }
        if (is_refused) {
            mark_to_drop(std);
        }
    }
}

#endif
