// Quench's program for v1model, which bmv2, the embedded switch and the simulator all run.
// QuenchIngress and QuenchEgress list the stages in order.

#include <core.p4>
#include <v1model.p4>

#include <quench/average.p4>
#include <quench/classes.p4>
#include <quench/ecn.p4>
#include <quench/fair.p4>
#include <quench/guard.p4>
#include <quench/hpcc.p4>
#include <quench/notification.p4>
#include <quench/protection.p4>
#include <quench/qcn.p4>
#include <quench/queues.p4>
#include <quench/rcp.p4>
#include <quench/rem.p4>
#include <quench/telemetry.p4>
#include <quench/unresponsive.p4>
#include <quench/virtual_queue.p4>

#define QUENCH_HAS_GATEWAY
#define QUENCH_HAS_ROCE
#include "headers.p4"
#include "parser.p4"

const bit<32> STATIONS    = 131072;
const bit<32> IPV4_ROUTES = 131072;
const bit<32> IPV6_ROUTES = 131072;
const bit<32> NEXT_HOPS   = 131072;
const bit<32> GATEWAYS    = 1024;

#include "bridging.p4"
#include "flooding.p4"
#include "flow.p4"
#include "gateway.p4"
#include "probes.p4"
#include "sampling.p4"

// Picks a flow's next hop among `members`. `salt` is an odd number that differs between switches, and
// prevents hash polarization. It multiplies the hash: a CRC is linear, so with the salt among its
// inputs, flows that took the same path in one tier would also take the same path in the next.
control Multipath(inout headers_t hdr, in bit<32> salt, in bit<9> members, out bit<9> member) {
    apply {
        bit<32> flow;
        FlowHash.apply(hdr, flow);
        member = (bit<9>)((((flow * salt) >> 16) * (bit<32>)members) >> 16);
    }
}

#include "routing.p4"

struct metadata_t {
    kind_t          kind;
    // The packet's sequence number in its egress queue. Egress counts a gap as drops.
    bit<32>         number;
    quench_sample_t sample;
    // Whether the frame is the router's answer to ARP or neighbor discovery.
    bool            is_answer;

    quench_dscp_or_none_t dscp;
    quench_ecn_t          ecn;
    // A hash of the source address.
    quench_hash_t         source;
    quench_metering_t     metering;
    // The share of the queue's output that other groups have, in units of 1/256.
    bit<64>               others;
    quench_weight_t       weight;
    // A hash of the destination address and the ports. It is computed only where it is needed.
    bit<64>               destination;

    @field_list(QUENCH_CLONED) bool routed;
    // The source of a routed frame, as it arrived.
    @field_list(QUENCH_CLONED) quench_mac_t previous_hop;
}

@noWarn("uninitialized-use")
parser QuenchParser(packet_in packet, out headers_t hdr, inout metadata_t meta,
                    inout standard_metadata_t std) {
    state start {
        Frame.apply(packet, hdr, meta.kind);
        transition accept;
    }
}

// Rewrites the MAC addresses of a routed frame, and decrements its TTL or hop limit.
control RewriteForNextHop(inout headers_t hdr, inout metadata_t meta, in quench_mac_t next) {
    apply {
        meta.previous_hop = hdr.ethernet.source;
        hdr.ethernet.source = hdr.ethernet.destination;
        hdr.ethernet.destination = next;
        if (hdr.ipv4.isValid()) {
            hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
            hdr.ipv4.checksum = quench_checksum_after(hdr.ipv4.checksum, QUENCH_ONE_HOP);
        } else {
            hdr.ipv6.hop_limit = hdr.ipv6.hop_limit - 1;
        }
    }
}

const bit<8> PROTOCOL_ICMP = 1;
// A TCP segment of at most this size may have no payload.
const bit<16> MAX_TCP_HEADER = 60;

// Reads the fields by which the protection sorts packets. `is_control` is set for handshakes, pure
// ACKs, ARP, ICMP and notifications, which the protection never drops.
control ReadTrafficType(in headers_t hdr, inout metadata_t meta, out bool is_control) {
    apply {
        if (hdr.ipv4.isValid()) {
            meta.dscp = (quench_dscp_or_none_t)hdr.ipv4.dscp;
            meta.ecn = hdr.ipv4.ecn;
            meta.source = quench_hash((bit<64>)hdr.ipv4.source);
            is_control = meta.kind != KIND_DATA || hdr.ipv4.protocol == PROTOCOL_ICMP
                || (hdr.ipv4.protocol == PROTOCOL_TCP && hdr.ipv4.total_length <= 20 + MAX_TCP_HEADER);
        } else if (hdr.ipv6.isValid()) {
            meta.dscp = (quench_dscp_or_none_t)hdr.ipv6.dscp;
            meta.ecn = hdr.ipv6.ecn;
            meta.source = quench_hash_ipv6(hdr.ipv6.source);
            is_control = meta.kind != KIND_DATA || hdr.ipv6.next_header == PROTOCOL_ICMPV6
                || (hdr.ipv6.next_header == PROTOCOL_TCP && hdr.ipv6.payload_length <= MAX_TCP_HEADER);
        } else {
            meta.dscp = QUENCH_NOT_IP;
            meta.source = quench_hash((bit<64>)hdr.ethernet.source);
            is_control = meta.kind != KIND_DATA || hdr.ethertype.value == ETHERTYPE_ARP;
        }
    }
}

@noWarn("uninitialized-use")
control QuenchIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        QuenchReceived.apply(std.ingress_port);
        // Drop a QCN notification from an untrusted port, and any frame whose EtherType the parser
        // did not reach, unless that is a probe from the controller.
        if (meta.kind == KIND_QCN || !hdr.ethertype.isValid()) {
            bool refused = true;
            if (hdr.ethertype.isValid()) {
                QuenchGuard.apply(std.ingress_port, refused);
            } else if (std.packet_length == INJECTED_BYTES && IS_PROBE(hdr)) {
                InjectProbe.apply(hdr, std);
                exit;
            }
            if (refused) {
                mark_to_drop(std);
                exit;
            }
        }

        bool is_control;
        ReadTrafficType.apply(hdr, meta, is_control);

        decision_t decision;
        bit<32> salt;
        Bridge.apply(hdr.ethernet.destination, decision, std.egress_spec, salt);
        if (decision != L2_FORWARD) {
            if (hdr.arp.isValid() || hdr.neighbor.isValid()) {
                Gateway.apply(hdr, meta.is_answer);
                if (meta.is_answer) {
                    std.egress_spec = std.ingress_port;
                    exit;
                }
            }
            if (decision == L2_FLOOD) {
                if (IS_PROBE(hdr)) {
                    ReceiveProbe.apply(hdr, std);
                } else {
                    Flood.apply(hdr, meta.kind, std);
                }
                exit;
            }
            quench_mac_t next;
            Router.apply(hdr, salt, std.ingress_port, meta.routed, std.egress_spec, next);
            if (!meta.routed) {
                mark_to_drop(std);
                exit;
            }
            RewriteForNextHop.apply(hdr, meta, next);
        }

        // A frame is never sent back through its ingress port. A notification leaves through that
        // port, and so never waits in the congested queue that it reports.
        if (std.egress_spec == std.ingress_port) {
            mark_to_drop(std);
        } else {
            QuenchQueueSelector.apply(std, meta.dscp, meta.kind);
            QuenchAdmission.apply(std, meta.dscp, meta.ecn, meta.source, is_control, meta.metering,
                                  std.priority);
            QuenchQueueEntry.apply(std.egress_spec, meta.number, std.priority);
            FlowSampler.apply(hdr, std, meta.dscp, meta.number);
        }
    }
}

// Computes the hash that tells the flows of one source apart.
control HashDestination(in headers_t hdr, out bit<64> destination) {
    apply {
        if (hdr.ipv4.isValid()) {
            destination = quench_hash((bit<64>)hdr.ipv4.destination);
        } else if (hdr.ipv6.isValid()) {
            destination = quench_hash_ipv6(hdr.ipv6.destination);
        } else {
            destination = quench_hash(hdr.ethernet.destination ++ hdr.ethertype.value);
        }
        if (hdr.ports.isValid()) {
            destination = destination + (bit<64>)hdr.ports.both;
        }
    }
}

// Finds the class of an IP packet, and applies the class's markers, RCP and fair feedback.
control Marking(inout headers_t hdr, in standard_metadata_t std, inout metadata_t meta,
                out quench_class_t class) {
    apply {
        quench_uses_t uses;
        QuenchClassifier.apply(std.egress_port, (quench_dscp_t)meta.dscp, class, uses);

        quench_depth_t enq_qdepth = std.enq_qdepth;
        quench_depth_t deq_qdepth = std.deq_qdepth;
        if (uses != 0) {
            if (QUENCH_USES_VIRTUAL_QUEUE(uses)) {
                QuenchVirtualQueue.apply(std, enq_qdepth, deq_qdepth);
                // Other groups that use over half of the link would keep the virtual queue full, so
                // marking then reads the real queue.
                if (meta.others > 128) {
                    enq_qdepth = std.enq_qdepth;
                    deq_qdepth = std.deq_qdepth;
                }
            }
            // The unresponsive group sees a deeper queue. If that entered the average, the packets
            // of all other groups would be marked.
            if (QUENCH_USES_AVERAGE(uses) && !QUENCH_IS_UNRESPONSIVE(meta.metering.group)) {
                QuenchAverage.apply(std.egress_port, enq_qdepth, deq_qdepth, std.priority);
            }
            if (QUENCH_USES_RCP(uses)) {
                QuenchRcp.apply(std, hdr.rcp.rate);
            }
            // A source that is listed as unresponsive has no part in the others' shares.
            if (QUENCH_USES_FAIR_SHARE(uses) && !QUENCH_IS_UNRESPONSIVE(meta.metering.group)) {
                HashDestination.apply(hdr, meta.destination);
                meta.destination = meta.destination + quench_hash(meta.source);
                QuenchFairShare.apply(std, class, meta.destination, meta.weight, std.priority);
            }
        }
        bool mark;
        if (QUENCH_USES_REM(uses)) {
            QuenchRemMarker.apply(std.egress_port, class, enq_qdepth, meta.ecn, mark, std.priority);
        } else {
            QuenchEcnMarker.apply(std.egress_port, class, enq_qdepth, deq_qdepth, meta.ecn, mark,
                                  std.priority);
        }
        if (mark) {
            if (hdr.ipv4.isValid()) {
                hdr.ipv4.checksum = quench_checksum_after_marking(hdr.ipv4.checksum, meta.ecn);
                hdr.ipv4.ecn = QUENCH_ECN_CE;
            } else {
                hdr.ipv6.ecn = QUENCH_ECN_CE;
            }
        }
    }
}

// Turns a sampled clone into a notification: an 802.1Qau frame if the sample was bridged, and a UDP
// datagram if it was routed.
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

// The `instance_type` of a packet that is neither a clone nor flooded.
const bit<32> UNICAST = 0;

control QuenchEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        // Only the clone of a sampled packet enters egress with a feedback.
        if (meta.sample.feedback != 0) {
            Notification.apply(hdr, meta, std);
        } else if (std.egress_port == std.ingress_port) {
            if (IS_PROBE(hdr)) {
                SendProbe.apply(hdr, std);
            } else if (!meta.is_answer) {
                mark_to_drop(std);
            }
        } else {
            QuenchSent.apply(std.egress_port, std.priority);
            if (std.instance_type == UNICAST) {
                QuenchQueueExit.apply(std, meta.number, std.priority);
            } else if (std.egress_rid == UNTAGGED) {
                hdr.vlan.setInvalid();
            }
            // Notifications are neither metered, marked nor sampled.
            if (meta.kind == KIND_DATA) {
                if (meta.metering.window != 0) {
                    QuenchGroupDepth.apply(std, meta.metering, meta.others, std.priority);
                }
                quench_class_t class;
                if (meta.dscp != QUENCH_NOT_IP) {
                    Marking.apply(hdr, std, meta, class);
                } else {
                    class = 0;
                }
                if (hdr.hpcc.isValid()) {
                    QuenchHpcc.apply(std.egress_port, hdr.hpcc);
                }
                // A notification to a group address would be flooded.
                if (!IS_GROUP(hdr.ethernet.source)) {
                    QuenchCongestionPoint.apply(std, class, meta.sample, meta.metering.group,
                                                std.priority, meta.weight);
                    // The monitor finds out whether the flow slows down after its notifications.
                    if (meta.sample.feedback != 0) {
                        HashDestination.apply(hdr, meta.destination);
                        QuenchSourceMonitor.apply(std, class, meta.sample.feedback, meta.source,
                                                  meta.destination);
                    }
                }
            }
        }
    }
}

control NoChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

control QuenchDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}

V1Switch(QuenchParser(), NoChecksum(), QuenchIngress(), QuenchEgress(), NoChecksum(),
         QuenchDeparser()) main;
