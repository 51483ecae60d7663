// Sends every frame to port 3, and lets its source address say which number it got in the queue.
// So a test can show the telemetry packets out of order. The number 0 stands for a tail drop.

#include <core.p4>
#include <v1model.p4>

#include <quench/telemetry.p4>

header addresses_h {
    bit<48> destination;
    bit<16> source_start;
    bit<32> number;
}

struct headers_t {
    addresses_h addresses;
}

struct metadata_t {}

parser NumberedParser(packet_in packet, out headers_t hdr, inout metadata_t meta,
                      inout standard_metadata_t std) {
    state start {
        packet.extract(hdr.addresses);
        transition accept;
    }
}

control NumberedIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        std.egress_spec = 3;
        QuenchQueueEntry.apply(std.egress_spec, _);
        if (hdr.addresses.number == 0) {
            mark_to_drop(std);
        }
    }
}

control NumberedEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        QuenchQueueExit.apply(std, hdr.addresses.number);
    }
}

control NoChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

control NumberedDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}

V1Switch(NumberedParser(), NoChecksum(), NumberedIngress(), NumberedEgress(), NoChecksum(),
         NumberedDeparser()) main;
