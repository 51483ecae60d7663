// A switch with a marker of its own, which marks a packet that has waited too long in its queue. That
// is TCN, from "Enabling ECN over Generic Packet Scheduling", by Bai, Chen, Chen, Kim and Wu.
// docs/guides/own-program.md goes through it.

#include <core.p4>
#include <v1model.p4>

#include <quench/classes.p4>
#include <quench/ecn.p4>
#include <quench/telemetry.p4>

header ethernet_t {
    quench_mac_t dst;
    quench_mac_t src;
    bit<16>      ether_type;
}

header ipv4_t {
    bit<8>        version_ihl;
    quench_dscp_t dscp;
    quench_ecn_t  ecn;
    bit<64>       length_to_protocol;
    bit<16>       checksum;
    bit<32>       src;
    bit<32>       dst;
}

struct headers_t {
    ethernet_t ethernet;
    ipv4_t     ipv4;
}

struct metadata_t {
    bit<32> number;
}

parser MarkerParser(packet_in packet, out headers_t hdr, inout metadata_t meta,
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
        transition accept;
    }
}

control MarkerIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    action forward(bit<9> port) {
        std.egress_spec = port;
    }

    action drop() {
        mark_to_drop(std);
    }

    table hosts {
        key = { hdr.ethernet.dst: exact; }
        actions = { forward; drop; }
        default_action = drop;
    }

    apply {
        // The lab takes its figures from the four controls of telemetry.p4.
        QuenchReceived.apply(std.ingress_port);
        if (hosts.apply().hit) {
            QuenchQueueEntry.apply(std.egress_spec, meta.number);
        }
    }
}

control MarkerEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    // Each port has one cell of these.
    counter(512, CounterType.packets_and_bytes) late_packets;
    register<bit<32>>(512) last_wait;

    bool is_late = false;

    action mark_after(bit<32> microseconds) {
        is_late = std.deq_timedelta > microseconds;
    }

    table thresholds {
        key = { std.egress_port: exact; }
        actions = { mark_after; NoAction; }
        default_action = NoAction;
    }

    apply {
        QuenchSent.apply(std.egress_port);
        QuenchQueueExit.apply(std, meta.number);
        last_wait.write((bit<32>)std.egress_port, std.deq_timedelta);
        if (hdr.ipv4.isValid() && hdr.ipv4.ecn != 0) {
            thresholds.apply();
            if (is_late) {
                late_packets.count((bit<32>)std.egress_port);
            }
            // Quench's marker is here too, for a policy with `ecn` to compare with.
            quench_class_t class;
            QuenchClassifier.apply(std.egress_port, hdr.ipv4.dscp, class, _);
            bool mark;
            QuenchEcnMarker.apply(std.egress_port, class, std.enq_qdepth, std.deq_qdepth,
                                  hdr.ipv4.ecn, mark);
            if (is_late || mark) {
                hdr.ipv4.checksum = quench_checksum_after_marking(hdr.ipv4.checksum, hdr.ipv4.ecn);
                hdr.ipv4.ecn = QUENCH_ECN_CE;
            }
        }
    }
}

control NoChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

control MarkerDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}

V1Switch(MarkerParser(), NoChecksum(), MarkerIngress(), MarkerEgress(), NoChecksum(),
         MarkerDeparser()) main;
