// Two lists of rules with priorities: one picks a port or drops, and one sets the DSCP.

#include "frame.p4"

control Filter(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    @name(".hits") direct_counter(CounterType.packets_and_bytes) hits;

    @name(".deny")   action deny() { mark_to_drop(std); }
    @name(".permit") action permit(bit<9> port) { std.egress_spec = port; }
    @name(".remark") action remark(bit<6> dscp) { hdr.ipv4.dscp = dscp; }

    @name(".rules")
    table rules {
        key = {
            hdr.ipv4.source:       ternary @name("source");
            hdr.ipv4.destination:  ternary @name("destination");
            hdr.ipv4.protocol:     ternary @name("protocol");
            hdr.ports.destination: range @name("service");
        }
        actions = { permit; deny; }
        default_action = permit(2);
        counters = hits;
        size = 1024;
    }

    @name(".classes")
    table classes {
        key = {
            hdr.ethernet.source: ternary @name("station");
            hdr.ipv4.dscp:       ternary @name("dscp");
        }
        actions = { remark; @defaultonly NoAction; }
        size = 1024;
    }

    apply {
        received.count((bit<32>)std.ingress_port);
        std.egress_spec = 3;
        if (hdr.ports.isValid()) {
            rules.apply();
            classes.apply();
        }
    }
}

V1Switch(Parse(), Verify(), Filter(), Leave(), Update(), Deparse()) main;
