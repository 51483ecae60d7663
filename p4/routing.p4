// IPv4 and IPv6 routing, with equal-cost multipath. Nothing here sends ICMP.

#ifndef QUENCH_ROUTING_P4
#define QUENCH_ROUTING_P4

#include <quench/checksum.p4>
#include "headers.p4"

const bit<32> ROUTES    = 131072;
const bit<32> NEXT_HOPS = 131072;

// A set of next hops. The controller names each after its members, so a set never changes: a route
// moves to another, in one write.
typedef bit<48> group_t;

const bit<3> MORE_FRAGMENTS = 1;

// `salt` is an odd number that differs from switch to switch.
@noWarn("uninitialized-use")
control Router(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std,
               in bit<32> salt) {
    // Indexed by the ingress port.
    @name(".quench_unroutable") counter(QUENCH_PORTS, CounterType.packets) unroutable;

    bool found;
    group_t group;
    bit<9> members;
    bit<9> member;

    @name(".quench_next_hop")
    action next_hop(quench_port_t port, quench_mac_t mac) {
        found = true;
        std.egress_spec = port;
        meta.previous_hop = hdr.ethernet.source;
        hdr.ethernet.source = hdr.ethernet.destination;
        hdr.ethernet.destination = mac;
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
        size = ROUTES;
    }

    @name(".quench_ipv6")
    table ipv6_routes {
        key = { hdr.ipv6.destination: lpm @name("destination"); }
        actions = { next_hop; spread; @defaultonly NoAction; }
        const default_action = NoAction;
        size = ROUTES;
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
        if (!hdr.inner_tag1.isValid() && hdr.ethernet.source & GROUP_BIT == 0) {
            if (hdr.ipv4.isValid() && hdr.ipv4.version == 4 && hdr.ipv4.ihl >= 5
                    && hdr.ipv4.ttl > 1) {
                hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
                hdr.ipv4.checksum = quench_checksum_after(hdr.ipv4.checksum, QUENCH_ONE_HOP);
                ipv4_routes.apply();
            } else if (hdr.ipv6.isValid() && hdr.ipv6.version == 6 && hdr.ipv6.hop_limit > 1) {
                hdr.ipv6.hop_limit = hdr.ipv6.hop_limit - 1;
                ipv6_routes.apply();
            }
        }

        if (members != 0) {
            // Only the first fragment has ports, and it must go the way of the others.
            bit<32> ports = 0;
            if (hdr.ports.isValid()) {
                ports = hdr.ports.both;
            }
            bit<32> flow;
            if (hdr.ipv4.isValid()) {
                if (hdr.ipv4.flags & MORE_FRAGMENTS != 0) {
                    ports = 0;
                }
                hash(flow, HashAlgorithm.crc32, 32w0,
                     { hdr.ipv4.source, hdr.ipv4.destination, hdr.ipv4.protocol, ports },
                     64w1 << 32);
            } else {
                hash(flow, HashAlgorithm.crc32, 32w0,
                     { hdr.ipv6.source, hdr.ipv6.destination, hdr.ipv6.next_header, ports },
                     64w1 << 32);
            }
            // A CRC is linear, so a salt among its inputs would only rename the paths, and the
            // flows that one tier sends one way would stay together in the next. A product's high
            // bits part them.
            member = (bit<9>)((((flow * salt) >> 16) * (bit<32>)members) >> 16);
            next_hops.apply();
        }

        if (found && std.egress_spec != std.ingress_port) {
            meta.routed = true;
        } else {
            unroutable.count((bit<32>)std.ingress_port);
            mark_to_drop(std);
            exit;
        }
    }
}

#endif
