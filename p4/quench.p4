// Quench for v1model: bmv2 and the embedded switch.

#include <core.p4>
#include <v1model.p4>

#include <quench/classes.p4>
#include <quench/ecn.p4>
#include <quench/guard.p4>
#include <quench/notification.p4>
#include <quench/qcn.p4>
#include <quench/telemetry.p4>

#include "bridging.p4"
#include "headers.p4"
#include "parser.p4"

control QuenchIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        QuenchReceived.apply(std.ingress_port);
        if (meta.kind == KIND_QCN || !hdr.ethertype.isValid()) {
            bool refused = true;
            if (hdr.ethertype.isValid()) {
                QuenchGuard.apply(std.ingress_port, refused);
            }
            if (refused) {
                mark_to_drop(std);
                exit;
            }
        }

        // It bridges or routes. Floods, and packets with no route, end there.
        Bridge.apply(hdr, meta, std);

        // No frame returns through its ingress port. A notification leaves through that port, so it
        // never joins the queue that it reports on.
        if (std.egress_spec == std.ingress_port) {
            mark_to_drop(std);
        } else {
            meta.numbered = true;
            QuenchQueueEntry.apply(std.egress_spec, meta.number);
        }
    }
}

// Finds the class of an IP packet, and marks it.
control Marking(inout headers_t hdr, in standard_metadata_t std, out quench_class_t class) {
    apply {
        quench_dscp_t dscp;
        quench_ecn_t ecn;
        if (hdr.ipv4.isValid()) {
            dscp = hdr.ipv4.dscp;
            ecn = hdr.ipv4.ecn;
        } else {
            dscp = hdr.ipv6.dscp;
            ecn = hdr.ipv6.ecn;
        }
        QuenchClassifier.apply(std.egress_port, dscp, class);

        bool mark;
        QuenchEcnMarker.apply(std, class, ecn, mark);
        if (mark) {
            if (hdr.ipv4.isValid()) {
                hdr.ipv4.checksum = quench_checksum_after_marking(hdr.ipv4.checksum, ecn);
                hdr.ipv4.ecn = QUENCH_ECN_CE;
            } else {
                hdr.ipv6.ecn = QUENCH_ECN_CE;
            }
        }
    }
}

// A bridged frame is answered with a native notification, and a routed one in UDP.
control Notification(inout headers_t hdr, in metadata_t meta, in standard_metadata_t std) {
    apply {
        bit<32> link_bytes = 14;
        bit<3> priority = 0;
        if (hdr.vlan.isValid()) {
            link_bytes = link_bytes + 4;
            priority = hdr.vlan.priority;
            hdr.vlan.priority = NOTIFICATION_PRIORITY;
            hdr.vlan.drop_eligible = 0;
        }
        bit<32> packet_bytes = std.packet_length - link_bytes;
        if (hdr.cn_tag.isValid()) {
            packet_bytes = packet_bytes - 4;
            if (meta.routed) {
                hdr.cn_tag.setInvalid();
            } else {
                link_bytes = link_bytes + 4;
            }
        }
        if (meta.routed) {
            hdr.ethernet.source = meta.previous_hop;
            if (hdr.ipv4.isValid()) {
                QuenchOverIpv4.apply(hdr.quench, hdr.ipv4.source, hdr.ipv4.destination);
            } else {
                QuenchOverIpv6.apply(hdr.quench, hdr.ipv6.source, hdr.ipv6.destination);
            }
        }
        QuenchNotifier.apply(hdr.quench, meta.sample, hdr.ethernet.destination, hdr.ethernet.source,
                             hdr.ethertype.value, priority, link_bytes, packet_bytes);
    }
}

control QuenchEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (meta.sample.feedback != 0) {
            Notification.apply(hdr, meta, std);
        } else if (std.egress_port == std.ingress_port) {
            mark_to_drop(std);
        } else {
            QuenchSent.apply(std.egress_port);
            if (meta.numbered) {
                QuenchQueueExit.apply(std, meta.number);
            }
            // Notifications are neither marked nor sampled.
            if (meta.kind == KIND_DATA) {
                quench_class_t class;
                if (hdr.ipv4.isValid() || hdr.ipv6.isValid()) {
                    Marking.apply(hdr, std, class);
                } else {
                    class = 0;
                }
                // A notification to a group address would be flooded.
                if (hdr.ethernet.source & GROUP_BIT == 0) {
                    QuenchCongestionPoint.apply(std, class, meta.sample);
                }
            }
        }
    }
}

control NoChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

V1Switch(QuenchParser(), NoChecksum(), QuenchIngress(), QuenchEgress(), NoChecksum(),
         QuenchDeparser()) main;
