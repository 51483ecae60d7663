// Turns the clone of a sampled frame into a notification for that frame's source.
// docs/notifications.md has the layout.
//
// The clone keeps the frame's own link headers, and the rest of it becomes the quote. So all that
// is new is a `quench_headers_t`, which the deparser emits just after the EtherType.

#ifndef QUENCH_NOTIFICATION_P4
#define QUENCH_NOTIFICATION_P4

#include "types.p4"

const bit<16> QUENCH_ETHERTYPE_CNM = 0x22e7;
// Both ports of a notification in UDP.
const bit<16> QUENCH_QCN_PORT = 8935;

const quench_dscp_t QUENCH_CNM_DSCP  = 48;
const bit<8>        QUENCH_CNM_HOPS  = 64;
const bit<32>       QUENCH_CNM_BYTES = 24;
const bit<32>       QUENCH_MAX_QUOTE = 64;

header quench_ipv4_h {
    bit<16> version_and_class;
    bit<16> total_length;
    bit<16> identification;
    bit<16> fragment;
    bit<16> ttl_and_protocol;
    bit<16> checksum;
    bit<32> source;
    bit<32> destination;
}

header quench_ipv6_h {
    bit<32>  version_and_class;
    bit<16>  payload_length;
    bit<16>  protocol_and_hops;
    bit<128> source;
    bit<128> destination;
}

header quench_udp_h {
    bit<32> ports;
    bit<16> length;
    bit<16> checksum;
}

// The congestion notification message of IEEE 802.1Qau, and the first two bytes of its quote.
header quench_cnm_h {
    bit<4>       version;
    bit<6>       reserved;
    bit<6>       feedback;
    bit<64>      cpid;
    bit<16>      queue_offset;
    bit<16>      queue_delta;
    bit<3>       sampled_priority;
    bit<13>      padding;
    quench_mac_t sampled_destination;
    bit<16>      quoted_length;
    bit<16>      sampled_ethertype;
}

struct quench_headers_t {
    quench_ipv4_h ipv4;
    quench_ipv6_h ipv6;
    quench_udp_h  udp;
    quench_cnm_h  cnm;
}

// One of these two, ahead of QuenchNotifier, makes it use UDP. They take the sampled packet's
// addresses. The notification comes from that packet's destination, so a switch needs no address,
// and a reverse-path filter finds it on the right side.
@noWarn("unused")
control QuenchOverIpv4(inout quench_headers_t hdr, in bit<32> source, in bit<32> destination) {
    apply {
        hdr.ipv4.setValid();
        hdr.ipv4.version_and_class = 8w0x45 ++ QUENCH_CNM_DSCP ++ 2w0;
        hdr.ipv4.identification = 0;
        hdr.ipv4.fragment = 0x4000;
        hdr.ipv4.ttl_and_protocol = QUENCH_CNM_HOPS ++ 8w17;
        hdr.ipv4.source = destination;
        hdr.ipv4.destination = source;
    }
}

@noWarn("unused")
control QuenchOverIpv6(inout quench_headers_t hdr, in bit<128> source, in bit<128> destination) {
    apply {
        hdr.ipv6.setValid();
        hdr.ipv6.version_and_class = 4w6 ++ QUENCH_CNM_DSCP ++ 22w0;
        hdr.ipv6.protocol_and_hops = 8w17 ++ QUENCH_CNM_HOPS;
        hdr.ipv6.source = destination;
        hdr.ipv6.destination = source;
    }
}

// The checksum of an IPv4 header. `words` is the sum of its words before the addresses.
bit<16> quench_checksum_of(in bit<32> words, in bit<32> source, in bit<32> destination) {
    bit<32> sum = words + (source >> 16) + (source & 0xffff)
                + (destination >> 16) + (destination & 0xffff);
    sum = (sum & 0xffff) + (sum >> 16);
    return ~(bit<16>)(sum + (sum >> 16));
}

// `source` is the station that the frame came from, and `priority` that of its VLAN tag.
// `link_bytes` is the size of the link headers that will be emitted, with the EtherType, and
// `packet_bytes` that of all that followed the sampled frame's EtherType.
control QuenchNotifier(inout quench_headers_t hdr, in quench_sample_t sample,
                       inout quench_mac_t destination, inout quench_mac_t source,
                       inout bit<16> ethertype, in bit<3> priority,
                       in bit<32> link_bytes, in bit<32> packet_bytes) {
    // Indexed by the congested port, like the requests that it is compared with.
    @name(".quench_qcn_notifications") counter(QUENCH_PORTS, CounterType.packets) notifications;

    apply {
        bit<32> quoted = packet_bytes + 2;
        if (quoted > QUENCH_MAX_QUOTE) {
            quoted = QUENCH_MAX_QUOTE;
        }
        hdr.cnm.setValid();
        hdr.cnm.version = 0;
        hdr.cnm.reserved = 0;
        hdr.cnm.feedback = sample.feedback;
        hdr.cnm.cpid = sample.cpid;
        hdr.cnm.queue_offset = sample.queue_offset;
        hdr.cnm.queue_delta = sample.queue_delta;
        hdr.cnm.sampled_priority = priority;
        hdr.cnm.padding = 0;
        hdr.cnm.sampled_destination = destination;
        hdr.cnm.quoted_length = (bit<16>)quoted;
        hdr.cnm.sampled_ethertype = ethertype;

        destination = source;
        source = sample.cpid[63:16];

        bit<32> length = QUENCH_CNM_BYTES + quoted;
        if (hdr.ipv4.isValid() || hdr.ipv6.isValid()) {
            length = length + 8;
            hdr.udp.setValid();
            hdr.udp.ports = QUENCH_QCN_PORT ++ QUENCH_QCN_PORT;
            hdr.udp.length = (bit<16>)length;
            // The quote reaches beyond what was parsed, so it cannot be summed (RFC 6936).
            hdr.udp.checksum = 0;
        }
        if (hdr.ipv4.isValid()) {
            length = length + 20;
            hdr.ipv4.total_length = (bit<16>)length;
            bit<32> words = (bit<32>)hdr.ipv4.version_and_class + length
                          + (bit<32>)hdr.ipv4.fragment + (bit<32>)hdr.ipv4.ttl_and_protocol;
            hdr.ipv4.checksum = quench_checksum_of(words, hdr.ipv4.source, hdr.ipv4.destination);
            ethertype = 0x0800;
        } else if (hdr.ipv6.isValid()) {
            hdr.ipv6.payload_length = (bit<16>)length;
            length = length + 40;
            ethertype = 0x86dd;
        } else {
            ethertype = QUENCH_ETHERTYPE_CNM;
        }

        // bmv2 refuses a clone session with a length, so the cut is made here.
        truncate(link_bytes + length);
        notifications.count((bit<32>)sample.port);
    }
}

#endif
