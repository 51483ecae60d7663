// Quench for v1model: bmv2 and the embedded switch.

#include <core.p4>
#include <v1model.p4>

#include "headers.p4"
#include "parser.p4"
#include "bridging.p4"
#include "classes.p4"
#include "ecn.p4"
#include "qcn.p4"
#include "notification.p4"
#include "telemetry.p4"

control QuenchIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    @name(".quench_port_received") counter(PORTS, CounterType.packets_and_bytes) received;

    apply {
        received.count((bit<32>)std.ingress_port);
        if (!hdr.ethertype.isValid()) {
            mark_to_drop(std);
        } else {
            Bridge.apply(hdr.ethernet.destination, std);
            if (std.mcast_grp == 0) {
                // No frame returns through its ingress port. A notification leaves through that
                // port, so it never joins the queue that it reports on.
                if (std.egress_spec == std.ingress_port) {
                    mark_to_drop(std);
                } else {
                    meta.numbered = true;
                    QueueEntry.apply(std.egress_spec, meta.number);
                }
            }
        }
    }
}

control QuenchEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    // Leaves out the notifications made here: bmv2 would count them at the sampled frame's length.
    @name(".quench_port_sent") counter(PORTS, CounterType.packets_and_bytes) sent;

    apply {
        port_t port = std.egress_port;
        if (meta.feedback != 0) {
            Notifier.apply(hdr, meta, std.packet_length);
        } else if (port == std.ingress_port) {
            mark_to_drop(std);
        } else {
            sent.count((bit<32>)port);
            if (meta.numbered) {
                DropCounter.apply(port, meta.number);
                DepthHistogram.apply(port, std.enq_qdepth);
            }

            class_t class = 0;
            if (hdr.ipv4.isValid() || hdr.ipv6.isValid()) {
                dscp_t dscp;
                ecn_t ecn;
                if (hdr.ipv4.isValid()) {
                    dscp = hdr.ipv4.dscp;
                    ecn = hdr.ipv4.ecn;
                } else {
                    dscp = hdr.ipv6.dscp;
                    ecn = hdr.ipv6.ecn;
                }
                Classifier.apply(port, dscp, class);

                bool mark;
                EcnMarker.apply(port, class, ecn, std.enq_qdepth, std.deq_qdepth, mark);
                if (mark && hdr.ipv4.isValid()) {
                    hdr.ipv4.checksum = checksum_after_marking(hdr.ipv4.checksum, ecn);
                    hdr.ipv4.ecn = ECN_CE;
                } else if (mark) {
                    hdr.ipv6.ecn = ECN_CE;
                }
            }

            // Notifications are not sampled, nor is a frame from a group address, whose
            // notification would be flooded.
            if (hdr.ethertype.value != ETHERTYPE_CNM && hdr.ethernet.source[40:40] == 0) {
                CongestionPoint.apply(port, class, std.enq_qdepth, std.deq_qdepth, meta.feedback,
                                      meta.cpid, meta.queue_offset, meta.queue_delta);
                if (meta.feedback != 0) {
                    meta.congested_port = port;
                    clone_preserving_field_list(CloneType.E2E, clone_session_to(std.ingress_port),
                                                SAMPLE_FIELDS);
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
