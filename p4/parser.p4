// Parser and deparser. A frame whose IP header is cut short is forwarded as plain Ethernet.

#ifndef QUENCH_PARSER_P4
#define QUENCH_PARSER_P4

#include "headers.p4"

parser QuenchParser(packet_in packet, out headers_t hdr, inout metadata_t meta,
                    inout standard_metadata_t std) {
    state start {
        packet.extract(hdr.ethernet);
        transition select(packet.lookahead<bit<16>>()) {
            ETHERTYPE_VLAN:   vlan;
            ETHERTYPE_CN_TAG: cn_tag;
            default:          ethertype;
        }
    }

    state vlan {
        packet.extract(hdr.vlan);
        transition select(packet.lookahead<bit<16>>()) {
            ETHERTYPE_CN_TAG: cn_tag;
            default:          ethertype;
        }
    }

    state cn_tag {
        packet.extract(hdr.cn_tag);
        transition ethertype;
    }

    state ethertype {
        packet.extract(hdr.ethertype);
        transition select(hdr.ethertype.value) {
            ETHERTYPE_IPV4: ipv4;
            ETHERTYPE_IPV6: ipv6;
            default:        accept;
        }
    }

    state ipv4 {
        packet.extract(hdr.ipv4);
        transition accept;
    }

    state ipv6 {
        packet.extract(hdr.ipv6);
        transition accept;
    }
}

control QuenchDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}

#endif
