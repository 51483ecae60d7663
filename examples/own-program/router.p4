// An IPv4 router with headers and tables of its own, which includes Quench's controls.
// docs/guides/own-program.md goes through it.

#include <core.p4>
#include <v1model.p4>

#include <quench/classes.p4>
#include <quench/ecn.p4>
#include <quench/guard.p4>
#include <quench/notification.p4>
#include <quench/protection.p4>
#include <quench/qcn.p4>
#include <quench/unresponsive.p4>

header ethernet_t {
    bit<48> dst;
    bit<48> src;
    bit<16> ether_type;
}

header ipv4_t {
    bit<8>  version_ihl;
    bit<6>  dscp;
    bit<2>  ecn;
    bit<16> length;
    bit<32> fragmentation;
    bit<8>  ttl;
    bit<8>  protocol;
    bit<16> checksum;
    bit<32> src;
    bit<32> dst;
}

struct headers_t {
    ethernet_t       ethernet;
    // A notification's headers go just after the EtherType.
    quench_headers_t quench;
    ipv4_t           ipv4;
}

struct metadata_t {
    quench_sample_t   sample;
    quench_metering_t metering;
    bool              is_notification;
    bit<32>           ports;
    @field_list(QUENCH_CLONED) bit<48> previous_hop;
}

parser RouterParser(packet_in packet, out headers_t hdr, inout metadata_t meta,
                    inout standard_metadata_t std) {
    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) {
            0x0800:  ipv4;
            default: accept;
        }
    }

    state ipv4 {
        packet.extract(hdr.ipv4);
        transition select(hdr.ipv4.protocol) {
            6:       transport;
            17:      transport;
            default: accept;
        }
    }

    state transport {
        meta.ports = packet.lookahead<bit<32>>();
        meta.is_notification = hdr.ipv4.protocol == 17
                            && meta.ports == QUENCH_QCN_PORT ++ QUENCH_QCN_PORT;
        transition accept;
    }
}

control RouterIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    action forward(bit<9> port, bit<48> mac) {
        std.egress_spec = port;
        meta.previous_hop = hdr.ethernet.src;
        hdr.ethernet.src = hdr.ethernet.dst;
        hdr.ethernet.dst = mac;
        hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
        hdr.ipv4.checksum = quench_checksum_after(hdr.ipv4.checksum, QUENCH_ONE_HOP);
    }

    action drop() {
        mark_to_drop(std);
    }

    table routes {
        key = { hdr.ipv4.dst: lpm; }
        actions = { forward; drop; }
        default_action = drop;
    }

    apply {
        bool refused = false;
        if (meta.is_notification) {
            QuenchGuard.apply(std.ingress_port, refused);
        }
        if (refused || !hdr.ipv4.isValid() || hdr.ipv4.ttl <= 1) {
            drop();
        } else if (routes.apply().hit) {
            // Notifications, ICMP, and TCP segments that are short enough to be all header
            bool is_control = meta.is_notification || hdr.ipv4.protocol == 1
                           || (hdr.ipv4.protocol == 6 && hdr.ipv4.length <= 80);
            QuenchAdmission.apply(std, (quench_dscp_or_none_t)hdr.ipv4.dscp, hdr.ipv4.ecn,
                                  quench_hash((bit<64>)hdr.ipv4.src), is_control, meta.metering);
        }
    }
}

control RouterEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (meta.sample.feedback != 0) {
            // This is the congestion point's clone, at the port that the packet came in on.
            hdr.ethernet.src = meta.previous_hop;
            QuenchOverIpv4.apply(hdr.quench, hdr.ipv4.src, hdr.ipv4.dst);
            QuenchNotifier.apply(hdr.quench, meta.sample, hdr.ethernet.dst, hdr.ethernet.src,
                                 hdr.ethernet.ether_type, 0, 14, std.packet_length - 14);
        } else if (!meta.is_notification) {
            if (meta.metering.window != 0) {
                QuenchGroupDepth.apply(std, meta.metering, _);
            }

            quench_class_t class;
            QuenchClassifier.apply(std.egress_port, hdr.ipv4.dscp, class, _);

            bool mark;
            QuenchEcnMarker.apply(std.egress_port, class, std.enq_qdepth, std.deq_qdepth,
                                  hdr.ipv4.ecn, mark);
            if (mark) {
                hdr.ipv4.checksum = quench_checksum_after_marking(hdr.ipv4.checksum, hdr.ipv4.ecn);
                hdr.ipv4.ecn = QUENCH_ECN_CE;
            }

            QuenchCongestionPoint.apply(std, class, meta.sample, meta.metering.group);
            if (meta.sample.feedback != 0) {
                QuenchSourceMonitor.apply(std, class, meta.sample.feedback,
                                          quench_hash((bit<64>)hdr.ipv4.src),
                                          quench_hash((bit<64>)hdr.ipv4.dst) + (bit<64>)meta.ports);
            }
        }
    }
}

control NoChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

control RouterDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}

V1Switch(RouterParser(), NoChecksum(), RouterIngress(), RouterEgress(), NoChecksum(),
         RouterDeparser()) main;
