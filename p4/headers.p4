// Packet headers, and the metadata that travels with a packet.

#ifndef QUENCH_HEADERS_P4
#define QUENCH_HEADERS_P4

#include "types.p4"

const bit<16> ETHERTYPE_IPV4   = 0x0800;
const bit<16> ETHERTYPE_CNM    = 0x22e7;
const bit<16> ETHERTYPE_CN_TAG = 0x22e9;
const bit<16> ETHERTYPE_VLAN   = 0x8100;
const bit<16> ETHERTYPE_IPV6   = 0x86dd;

// The EtherType is a header of its own, and each tag starts with the type that announces it.
// A notification is then the sampled frame with one header inserted after the tags.
header ethernet_h {
    mac_t destination;
    mac_t source;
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

// The congestion notification message of IEEE 802.1Qau, up to the quoted bytes.
header cnm_h {
    bit<16> ethertype;
    bit<4>  version;
    bit<6>  reserved;
    bit<6>  feedback;
    bit<64> cpid;
    bit<16> queue_offset;
    bit<16> queue_delta;
    bit<3>  sampled_priority;
    bit<13> padding;
    mac_t   sampled_destination;
    bit<16> quoted_length;
}

header ethertype_h {
    bit<16> value;
}

// Options stay in the payload: nothing reads past them, and the checksum is updated incrementally.
header ipv4_h {
    bit<4>  version;
    bit<4>  ihl;
    dscp_t  dscp;
    ecn_t   ecn;
    bit<16> total_length;
    bit<16> identification;
    bit<3>  flags;
    bit<13> fragment_offset;
    bit<8>  ttl;
    bit<8>  protocol;
    bit<16> checksum;
    bit<32> source;
    bit<32> destination;
}

header ipv6_h {
    bit<4>   version;
    dscp_t   dscp;
    ecn_t    ecn;
    bit<20>  flow_label;
    bit<16>  payload_length;
    bit<8>   next_header;
    bit<8>   hop_limit;
    bit<128> source;
    bit<128> destination;
}

struct headers_t {
    ethernet_h  ethernet;
    vlan_h      vlan;
    cn_tag_h    cn_tag;
    cnm_h       cnm;
    ethertype_h ethertype;
    ipv4_h      ipv4;
    ipv6_h      ipv6;
}

// A clone loses all metadata outside its field list, and gets the depths of the queue that it
// crosses itself. What the congestion point saw must therefore be copied into these fields.
const bit<8> SAMPLE_FIELDS = 1;

struct metadata_t {
    bool    numbered;
    bit<32> number;

    @field_list(SAMPLE_FIELDS) bit<6>  feedback;
    @field_list(SAMPLE_FIELDS) bit<64> cpid;
    @field_list(SAMPLE_FIELDS) bit<16> queue_offset;
    @field_list(SAMPLE_FIELDS) bit<16> queue_delta;
    @field_list(SAMPLE_FIELDS) port_t  congested_port;
}

#endif
