// A router: the longest prefix gives a next hop, and that a port and an address.

#include "frame.p4"

control Route(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    bit<12> hop = 0;

    @name(".drop") action drop() { mark_to_drop(std); }
    @name(".via")  action via(bit<12> id) { hop = id; }
    @name(".forward")
    action forward(bit<9> port, bit<48> mac) {
        std.egress_spec = port;
        hdr.ethernet.source = hdr.ethernet.destination;
        hdr.ethernet.destination = mac;
        hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
    }

    @name(".routes")
    table routes {
        key = { hdr.ipv4.destination: lpm @name("destination"); }
        actions = { via; drop; }
        default_action = drop;
        size = 4096;
    }

    @name(".hops")
    table hops {
        key = { hop: exact @name("hop"); }
        actions = { forward; @defaultonly drop; }
        default_action = drop;
        size = 4096;
    }

    apply {
        received.count((bit<32>)std.ingress_port);
        if (std.parser_error != error.NoError || std.checksum_error == 1 || !hdr.ipv4.isValid()) {
            drop();
        } else if (hdr.ipv4.ttl > 1) {
            switch (routes.apply().action_run) {
                via: { hops.apply(); }
            }
        }
    }
}

V1Switch(Parse(), Verify(), Route(), Leave(), Update(), Deparse()) main;
