// The headers of a notification, on every target. docs/concepts/notifications.md has the layout.

#ifndef QUENCH_CNM_P4
#define QUENCH_CNM_P4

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

// Apply one of these two before the notifier, with the sampled packet's addresses, to notify in UDP.
// The notification's source address is the sampled packet's destination. So the switch needs no
// address of its own, and the notification passes reverse-path filters.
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

#endif
