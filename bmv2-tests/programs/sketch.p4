// Counts each flow's bytes in a count-min sketch, writes the estimate into the packet, and spreads
// the flows over ports.

#include "frame.p4"

#define FLOW { hdr.ipv4.source, hdr.ipv4.destination, hdr.ipv4.protocol, hdr.ports.source, \
               hdr.ports.destination }

control Count(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    register<bit<32>>(4096) first_row;
    register<bit<32>>(4096) second_row;
    bit<4> bucket = 0;

    @name(".forward") action forward(bit<9> port) { std.egress_spec = port; }

    @name(".buckets")
    table buckets {
        key = { bucket: exact @name("bucket"); }
        actions = { forward; }
        default_action = forward(3);
    }

    apply {
        received.count((bit<32>)std.ingress_port);
        if (hdr.ports.isValid()) {
            bit<32> i;
            bit<32> j;
            bit<32> first;
            bit<32> second;
            hash(i, HashAlgorithm.crc32, 32w0, FLOW, 32w4096);
            hash(j, HashAlgorithm.crc16, 32w0, FLOW, 32w4093);
            first_row.read(first, i);
            second_row.read(second, j);
            first = first |+| std.packet_length;
            second = second |+| std.packet_length;
            first_row.write(i, first);
            second_row.write(j, second);
            hdr.ipv4.id = (bit<16>)((first < second ? first : second) >> 4);
            bucket = (bit<4>)i;
        }
        buckets.apply();
    }
}

V1Switch(Parse(), Verify(), Count(), Leave(), Update(), Deparse()) main;
