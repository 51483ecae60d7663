// What the three programs have in common: IPv4 with TCP or UDP, and its checksum.

#include <core.p4>
#include <v1model.p4>

header ethernet_h { bit<48> destination; bit<48> source; bit<16> type; }
header ports_h    { bit<16> source; bit<16> destination; }
header options_h  { varbit<320> all; }
header ipv4_h {
    bit<4>  version;
    bit<4>  ihl;
    bit<6>  dscp;
    bit<2>  ecn;
    bit<16> length;
    bit<16> id;
    bit<3>  flags;
    bit<13> offset;
    bit<8>  ttl;
    bit<8>  protocol;
    bit<16> checksum;
    bit<32> source;
    bit<32> destination;
}

struct headers_t { ethernet_h ethernet; ipv4_h ipv4; options_h options; ports_h ports; }
struct metadata_t {}

#define SUMMED {                                                                            \
    hdr.ipv4.version, hdr.ipv4.ihl, hdr.ipv4.dscp, hdr.ipv4.ecn, hdr.ipv4.length,           \
    hdr.ipv4.id, hdr.ipv4.flags, hdr.ipv4.offset, hdr.ipv4.ttl, hdr.ipv4.protocol,          \
    hdr.ipv4.source, hdr.ipv4.destination }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t std) {
    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) { 0x0800: ipv4; default: accept; }
    }
    state ipv4 {
        packet.extract(hdr.ipv4);
        verify(hdr.ipv4.ihl >= 5, error.HeaderTooShort);
        transition select(hdr.ipv4.ihl, hdr.ipv4.protocol) {
            (5, 6):  ports;
            (5, 17): ports;
            (5, _):  accept;
            default: options;
        }
    }
    state options {
        packet.extract(hdr.options, (bit<32>)(hdr.ipv4.ihl - 5) * 32);
        transition accept;
    }
    state ports {
        packet.extract(hdr.ports);
        transition accept;
    }
}

control Verify(inout headers_t hdr, inout metadata_t meta) {
    apply { verify_checksum(hdr.ipv4.isValid(), SUMMED, hdr.ipv4.checksum, HashAlgorithm.csum16); }
}

control Update(inout headers_t hdr, inout metadata_t meta) {
    apply { update_checksum(hdr.ipv4.isValid(), SUMMED, hdr.ipv4.checksum, HashAlgorithm.csum16); }
}

control Deparse(packet_out packet, in headers_t hdr) {
    apply { packet.emit(hdr); }
}

control Leave(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    @name(".sent") counter(8, CounterType.packets_and_bytes) sent;
    apply { sent.count((bit<32>)std.egress_port); }
}

@name(".port_received") counter(8, CounterType.packets_and_bytes) received;
