// IPv4 and IPv6 routes, with equal-cost multipath, on every target. Nothing here sends ICMP.
//
// The program that includes this defines IPV4_ROUTES, IPV6_ROUTES, NEXT_HOPS, and the control
// Multipath, which picks one of a number of members from the packet and `entropy`.

#ifndef QUENCH_ROUTING_P4
#define QUENCH_ROUTING_P4

#include "headers.p4"

// This identifies an ECMP group. The controller derives the id from the members, so a group never
// changes. A route moves to another group instead, in one write.
typedef bit<48> group_t;

// More than 1.
#define HAS_HOPS(left) (left[7:1] != 0)

// Finds the `egress` port and the `next` station of a packet that came in on `arrival`. It leaves
// the packet as it is.
@noWarn("uninitialized-use")
control Router(inout headers_t hdr, in bit<32> entropy, in quench_port_t arrival, out bool found,
               inout quench_port_t egress, inout quench_mac_t next) {
    // Indexed by the ingress port.
    @name(".quench_unroutable") QUENCH_COUNTER(QUENCH_PORTS) unroutable;

    group_t group;
    bit<9> members;
    bit<9> member;

    @name(".quench_next_hop")
    action next_hop(quench_port_t port, quench_mac_t mac) {
        found = true;
        egress = port;
        next = mac;
    }

    @name(".quench_spread")
    action spread(@name("group") group_t id, bit<9> size) {
        group = id;
        members = size;
    }

    @name(".quench_ipv4")
    table ipv4_routes {
        key = { hdr.ipv4.destination: lpm @name("destination"); }
        actions = { next_hop; spread; @defaultonly NoAction; }
        const default_action = NoAction;
        size = IPV4_ROUTES;
    }

    @name(".quench_ipv6")
    table ipv6_routes {
        key = { hdr.ipv6.destination: lpm @name("destination"); }
        actions = { next_hop; spread; @defaultonly NoAction; }
        const default_action = NoAction;
        size = IPV6_ROUTES;
    }

    @name(".quench_next_hops")
    table next_hops {
        key = {
            group:  exact @name("group");
            member: exact @name("member");
        }
        actions = { next_hop; @defaultonly NoAction; }
        const default_action = NoAction;
        size = NEXT_HOPS;
    }

    apply {
        found = false;
        members = 0;
        // A notification would not be understood under more tags, and would go to a whole group.
        if (!hdr.inner_tag1.isValid() && !IS_GROUP(hdr.ethernet.source)) {
            if (hdr.ipv4.isValid()) {
                if (hdr.ipv4.version == 4 && hdr.ipv4.ihl >= 5 && HAS_HOPS(hdr.ipv4.ttl)) {
                    ipv4_routes.apply();
                }
            } else if (hdr.ipv6.isValid() && hdr.ipv6.version == 6 && HAS_HOPS(hdr.ipv6.hop_limit)) {
                ipv6_routes.apply();
            }
        }
        if (members != 0) {
            Multipath.apply(hdr, entropy, members, member);
            next_hops.apply();
        }
        if (!found || egress == arrival) {
            found = false;
            unroutable.count((bit<32>)arrival);
        }
    }
}

#endif
