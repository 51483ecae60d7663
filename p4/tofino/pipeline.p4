// Ingress and egress. The program that includes this provides the architecture's metadata, the
// macros for its externs and its CPU port, and the control Exchange.

#ifndef QUENCH_TOFINO_PIPELINE_P4
#define QUENCH_TOFINO_PIPELINE_P4

#include "types.p4"

#include <quench/checksum.p4>
#include <quench/classes.p4>
#include <quench/guard.p4>
#include <quench/ports.p4>

#include "../bridging.p4"
#include "../parser.p4"
#include "multipath.p4"
#include "../routing.p4"

#include "ecn.p4"
#include "notification.p4"
#include "probes.p4"
#include "qcn.p4"
#include "queues.p4"
#include "telemetry.p4"

@noWarn("uninitialized-use")
control ChipIngress(inout packet_t hdr, in ingress_t meta, in ingress_intrinsic_metadata_t std,
                    inout ingress_intrinsic_metadata_for_deparser_t deparse,
                    inout ingress_intrinsic_metadata_for_tm_t queue) {
    @name(".quench_arrive")
    action arrive(slot_t slot) {
        hdr.bridged.arrival = slot;
    }

    @name(".quench_arrivals")
    table arrivals {
        key = { std.ingress_port: exact @name("port"); }
        actions = { arrive; }
        const default_action = arrive(0);
        size = 2 * SLOTS;
    }

    STEP(init_bridged,
         hdr.bridged.setValid();
         hdr.bridged.is_report = 0;
         hdr.bridged.routed = 0;
         hdr.bridged.counted = 0;
         hdr.bridged.reserved = 0)

    apply {
        QuenchReceived.apply(std.ingress_port);
        init_bridged.apply();
        ColorMarker.apply(std.ingress_mac_tstamp, hdr.bridged.color);
        arrivals.apply();
        quench_dscp_t dscp;
        bit<1> markable;
        ReadTrafficClass.apply(hdr.frame, dscp, markable);
        bool refused;
        if (meta.kind == KIND_QCN) {
            QuenchGuard.apply(std.ingress_port, refused);
        } else {
            refused = false;
        }

        decision_t decision;
        quench_port_t port;
        bit<32> salt;
        bit<32> bucket;
        Bridge.apply(hdr.frame.ethernet.destination, decision, port, salt);
        Bucket.apply(hdr.frame, salt, bucket);
        if (refused) {
            deparse.drop_ctl = 1;
        } else if (IS_PROBE(hdr.frame)) {
            ProbeIngress.apply(hdr.frame, std.ingress_port, queue);
        } else if (decision == L2_FLOOD) {
            queue.mcast_grp_a = FLOOD_GROUP;
        } else {
            bool found;
            if (decision == L2_ROUTE) {
                // Egress does the rest of the hop, so the bridged metadata needs no source address.
                hdr.bridged.routed = 1;
                quench_mac_t next;
                Router.apply(hdr.frame, bucket, std.ingress_port, found, port, next);
                hdr.frame.ethernet.destination = next;
            } else {
                found = true;
            }
            // A frame that is given no port is dropped.
            if (found && port != std.ingress_port) {
                queue.ucast_egress_port = port;
                hdr.bridged.counted = 1;
                QueueEntry.apply(port, hdr.bridged.color);
                QueueSelector.apply(port, dscp, markable, meta.kind, queue.qid);
            }
        }
    }
}

// Egress for an ordinary frame, as opposed to a mirrored copy.
@noWarn("uninitialized-use")
control Departure(inout headers_t hdr, in bridged_h bridged, inout egress_t meta,
                  in egress_intrinsic_metadata_t std,
                  inout egress_intrinsic_metadata_for_deparser_t deparse) {
    slot_t slot;
    bit<16> row;
    quench_mac_t own;
    depth_t at_enqueue;
    depth_t at_dequeue;

    @name(".quench_depart")
    action depart(@name("slot") slot_t id, bit<16> first_bin, quench_mac_t mac) {
        slot = id;
        row = first_bin;
        own = mac;
    }

    @name(".quench_departures")
    table departures {
        key = { std.egress_port: exact @name("port"); }
        actions = { depart; }
        const default_action = depart(0, 0, 0);
        size = 2 * SLOTS;
    }

    STEP(copy_metadata,
         at_enqueue = (depth_t)std.enq_qdepth;
         at_dequeue = (depth_t)std.deq_qdepth;
         meta.port = (bit<16>)std.egress_port;
         meta.sender = hdr.ethernet.source;
         meta.session = (MirrorId_t)bridged.arrival;
         meta.report_kind = REPORT_BRIDGED)

    apply {
        copy_metadata.apply();
        departures.apply();

        quench_dscp_t dscp;
        quench_ecn_t ecn;
        if (hdr.ipv4.isValid()) {
            dscp = hdr.ipv4.dscp;
            ecn = hdr.ipv4.ecn;
        } else if (hdr.ipv6.isValid()) {
            dscp = hdr.ipv6.dscp;
            ecn = hdr.ipv6.ecn;
        } else {
            ecn = 0;
        }

        // Only an echo returns through its ingress port, and notifications are neither marked nor
        // sampled. One to a group address would be flooded.
        bool eligible;
        if (IS_PROBE(hdr)) {
            ProbeEgress.apply(hdr, std.egress_port);
            eligible = false;
            ecn = 0;
        } else if (slot == bridged.arrival) {
            deparse.drop_ctl = 1;
            eligible = false;
            ecn = 0;
        } else {
            QuenchSent.apply(std.egress_port);
            if (meta.kind != KIND_DATA) {
                eligible = false;
                ecn = 0;
            } else if (IS_GROUP(meta.sender)) {
                eligible = false;
            } else {
                eligible = true;
            }
        }

        quench_class_t class;
        if (hdr.ipv4.isValid() || hdr.ipv6.isValid()) {
            QuenchClassifier.apply(std.egress_port, dscp, class, _);
        } else {
            class = 0;
        }
        CongestionPoint.apply(std.egress_port, class, at_enqueue, at_dequeue, eligible, meta.sample,
                              deparse.mirror_type);

        bool mark;
        EcnMarker.apply(std.egress_port, class, at_enqueue, at_dequeue, ecn, mark);
        if (mark) {
            if (hdr.ipv4.isValid()) {
                hdr.ipv4.ecn = QUENCH_ECN_CE;
                if (ecn == QUENCH_ECN_ECT0) {
                    meta.mark = (bit<16>)(QUENCH_ECN_CE - QUENCH_ECN_ECT0);
                } else {
                    meta.mark = (bit<16>)(QUENCH_ECN_CE - QUENCH_ECN_ECT1);
                }
            } else {
                hdr.ipv6.ecn = QUENCH_ECN_CE;
            }
        }

        QueueExit.apply(std.egress_port, bridged, row, std.enq_qdepth);
        if (bridged.routed == 1) {
            meta.report_kind = REPORT_ROUTED;
            hdr.ethernet.source = own;
            if (hdr.ipv4.isValid()) {
                hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
                meta.hop = QUENCH_ONE_HOP;
            } else {
                hdr.ipv6.hop_limit = hdr.ipv6.hop_limit - 1;
            }
        }
    }
}

control ChipEgress(inout packet_t hdr, inout egress_t meta, in egress_intrinsic_metadata_t std,
                   inout egress_intrinsic_metadata_for_deparser_t deparse) {
    STEP(open_checksum, meta.complement = ~hdr.frame.ipv4.checksum; meta.hop = 0; meta.mark = 0)

    apply {
        open_checksum.apply();
        if (hdr.report.isValid()) {
            Notifier.apply(hdr.frame, hdr.report);
        } else {
            Departure.apply(hdr.frame, hdr.bridged, meta, std, deparse);
        }
    }
}

#endif
