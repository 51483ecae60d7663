// Answers ARP requests and neighbor solicitations for the addresses of the switch's router.

#ifndef QUENCH_GATEWAY_P4
#define QUENCH_GATEWAY_P4

#include "headers.p4"

const bit<48> ARP_IPV4_OVER_ETHERNET = 0x000108000604;
const bit<16> ARP_REQUEST = 1;
const bit<16> ARP_REPLY   = 2;

// These are from RFC 4861, sections 4.4 and 4.6.1.
const bit<8>   NEIGHBOR_ADVERTISEMENT = 136;
const bit<32>  ROUTER_AND_OVERRIDE    = 0xa0000000;
const bit<32>  SOLICITED              = 0x40000000;
const bit<16>  TARGET_ADDRESS_OPTION  = 0x0201;
const bit<16>  ADVERTISEMENT_BYTES    = 32;
const bit<128> ALL_NODES              = 0xff020000000000000000000000000001;

// Turns a neighbor solicitation into the advertisement of `mac` (RFC 4861, section 7.2.4).
control Advertise(inout headers_t hdr, in quench_mac_t mac) {
    apply {
        hdr.neighbor.type = NEIGHBOR_ADVERTISEMENT;
        // A host that checks whether the address is free has no address of its own yet.
        if (hdr.ipv6.source == 0) {
            hdr.ipv6.destination = ALL_NODES;
            hdr.neighbor.flags = ROUTER_AND_OVERRIDE;
        } else {
            hdr.ipv6.destination = hdr.ipv6.source;
            hdr.neighbor.flags = ROUTER_AND_OVERRIDE | SOLICITED;
        }
        hdr.ipv6.source = hdr.neighbor.target;
        hdr.ipv6.payload_length = ADVERTISEMENT_BYTES;
        hdr.link_address = {TARGET_ADDRESS_OPTION, mac};
        // The fields are joined, because bmv2 clears each input of a hash for every packet.
        hash(hdr.neighbor.checksum, HashAlgorithm.csum16, 32w0,
             { hdr.ipv6.source ++ hdr.ipv6.destination ++ hdr.ipv6.payload_length ++ 8w0
               ++ hdr.ipv6.next_header ++ hdr.neighbor.type ++ hdr.neighbor.code ++ hdr.neighbor.flags
               ++ hdr.neighbor.target ++ hdr.link_address.type_and_length ++ hdr.link_address.mac },
             32w1 << 16);

        // This cuts off the solicitation's options, which follow the headers.
        bit<32> length = 14 + 40 + (bit<32>)ADVERTISEMENT_BYTES;
        if (hdr.vlan.isValid()) {
            length = length + 4;
        }
        truncate(length);
    }
}

// Apply this to a frame with `hdr.arp` or `hdr.neighbor`. If that asks for one of the router's
// addresses, it becomes the answer, which the caller must send back.
@noWarn("uninitialized-use")
control Gateway(inout headers_t hdr, out bool is_answered) {
    // An IPv4 address is mapped into IPv6, as in RFC 4291, section 2.5.5.2.
    bit<128> address;
    quench_mac_t own;

    @name(".quench_answer")
    action answer(quench_mac_t mac) {
        is_answered = true;
        own = mac;
    }

    @name(".quench_gateways")
    table gateways {
        key = { address: lpm @name("address"); }
        actions = { answer; @defaultonly NoAction; }
        const default_action = NoAction;
        size = GATEWAYS;
    }

    apply {
        is_answered = false;
        bool is_question;
        if (hdr.arp.isValid()) {
            address = 96w0xffff ++ hdr.arp.target_ip;
            is_question = hdr.arp.format == ARP_IPV4_OVER_ETHERNET && hdr.arp.operation == ARP_REQUEST;
        } else {
            address = hdr.neighbor.target;
            // A solicitation that has crossed a router is invalid (RFC 4861, section 7.1.1).
            is_question = hdr.ipv6.hop_limit == 255 && hdr.neighbor.code == 0
                && !hdr.cn_tag.isValid() && !hdr.inner_tag1.isValid();
        }
        if (is_question && !IS_GROUP(hdr.ethernet.source)) {
            gateways.apply();
        }
        if (is_answered) {
            hdr.ethernet.destination = hdr.ethernet.source;
            hdr.ethernet.source = own;
            if (hdr.arp.isValid()) {
                hdr.arp.operation = ARP_REPLY;
                hdr.arp.target_mac = hdr.arp.sender_mac;
                hdr.arp.target_ip = hdr.arp.sender_ip;
                hdr.arp.sender_mac = own;
                hdr.arp.sender_ip = address[31:0];
            } else {
                Advertise.apply(hdr, own);
            }
        }
    }
}

#endif
