// Packet headers, on every target.

#ifndef QUENCH_HEADERS_P4
#define QUENCH_HEADERS_P4

#include <quench/cnm.p4>
#include <quench/types.p4>

const bit<16> ETHERTYPE_IPV4   = 0x0800;
const bit<16> ETHERTYPE_CN_TAG = 0x22e9;
const bit<16> ETHERTYPE_VLAN   = 0x8100;
const bit<16> ETHERTYPE_IPV6   = 0x86dd;
const bit<16> ETHERTYPE_S_VLAN = 0x88a8;

#define IS_GROUP(mac) (mac[40:40] == 1)

const bit<8> PROTOCOL_TCP = 6;
const bit<8> PROTOCOL_UDP = 17;

const bit<16> DCQCN_PORT = 8936;
const bit<3>  NOTIFICATION_PRIORITY = 6;
#ifdef QUENCH_HAS_ROCE
const bit<16> ROCE_PORT = 4791;
// The opcode of RoCEv2's congestion notification packet (CNP).
const bit<8>  ROCE_CNP  = 0x81;
#endif

// The EtherType is a header of its own, and the two tags before it start with the type that
// announces them. So there is one field to change for a notification, whatever the tags.
header ethernet_h {
    quench_mac_t destination;
    quench_mac_t source;
}

header vlan_h {
    bit<16> tpid;
    bit<3>  priority;
    bit<1>  drop_eligible;
    bit<12> id;
}

header cn_tag_h {
    bit<16> tpid;
    bit<16> flow_id;
}

header ethertype_h {
    bit<16> value;
}

// Any other tag. It is parsed only so that nothing hides behind it.
header inner_tag_h {
    bit<16> control_information;
    bit<16> next;
}

// Options stay in the payload: nothing reads past them, and the checksum is updated incrementally.
header ipv4_h {
    bit<4>        version;
    bit<4>        ihl;
    quench_dscp_t dscp;
    quench_ecn_t  ecn;
    bit<16>       total_length;
    bit<16>       identification;
    bit<3>        flags;
    bit<13>       fragment_offset;
    bit<8>        ttl;
    bit<8>        protocol;
    bit<16>       checksum;
    bit<32>       source;
    bit<32>       destination;
}

header ipv6_h {
    bit<4>        version;
    quench_dscp_t dscp;
    quench_ecn_t  ecn;
    bit<20>       flow_label;
    bit<16>       payload_length;
    bit<8>        next_header;
    bit<8>        hop_limit;
    bit<128>      source;
    bit<128>      destination;
}

// The start of TCP or UDP.
header ports_h {
    bit<32> both;
}

#ifdef QUENCH_HAS_GATEWAY
const bit<16> ETHERTYPE_ARP         = 0x0806;
const bit<8>  PROTOCOL_ICMPV6       = 58;
const bit<8>  NEIGHBOR_SOLICITATION = 135;

// ARP for IPv4 over Ethernet (RFC 826).
header arp_h {
    // The types and the lengths of the two kinds of address.
    bit<48>      format;
    bit<16>      operation;
    quench_mac_t sender_mac;
    bit<32>      sender_ip;
    quench_mac_t target_mac;
    bit<32>      target_ip;
}

// A neighbor solicitation or advertisement, without its options (RFC 4861, sections 4.3 and 4.4).
header neighbor_h {
    bit<8>   type;
    bit<8>   code;
    bit<16>  checksum;
    bit<32>  flags;
    bit<128> target;
}

header link_address_option_h {
    bit<16>      type_and_length;
    quench_mac_t mac;
}
#endif

struct headers_t {
    ethernet_h       ethernet;
    vlan_h           vlan;
    cn_tag_h         cn_tag;
    ethertype_h      ethertype;
    quench_headers_t quench;
    inner_tag_h      inner_tag1;
    inner_tag_h      inner_tag2;
    inner_tag_h      inner_tag3;
    ipv4_h           ipv4;
    ipv6_h           ipv6;
#ifdef QUENCH_RCP_P4
    quench_rcp_h     rcp;
#endif
#ifdef QUENCH_HPCC_P4
    quench_hpcc_h    hpcc;
#endif
    ports_h          ports;
#ifdef QUENCH_HAS_GATEWAY
    arp_h                 arp;
    neighbor_h            neighbor;
    link_address_option_h link_address;
#endif
}

// The kind of frame, as the parser classifies it.
typedef bit<2> kind_t;
const kind_t KIND_DATA  = 0;
const kind_t KIND_QCN   = 1;
const kind_t KIND_DCQCN = 2;

#endif
