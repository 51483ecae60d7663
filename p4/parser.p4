// Parses a frame, on every target. One whose IP header is cut short is forwarded as plain Ethernet.

#ifndef QUENCH_PARSER_P4
#define QUENCH_PARSER_P4

#include "headers.p4"

// The cases of a `select` on an EtherType. A tag leads to the state `tag`.
#define PAYLOADS(tag)           \
    ETHERTYPE_IPV4:       ipv4; \
    ETHERTYPE_IPV6:       ipv6; \
    QUENCH_ETHERTYPE_CNM: qcn;  \
    ETHERTYPE_VLAN:       tag;  \
    ETHERTYPE_S_VLAN:     tag;  \
    ETHERTYPE_CN_TAG:     tag;  \
    default:              accept;

parser Frame(packet_in packet, inout headers_t hdr, inout kind_t kind) {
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
#ifdef QUENCH_HAS_GATEWAY
            ETHERTYPE_ARP: arp;
#endif
            PAYLOADS(inner_tag1)
        }
    }

    state inner_tag1 {
        packet.extract(hdr.inner_tag1);
        transition select(hdr.inner_tag1.next) { PAYLOADS(inner_tag2) }
    }

    state inner_tag2 {
        packet.extract(hdr.inner_tag2);
        transition select(hdr.inner_tag2.next) { PAYLOADS(inner_tag3) }
    }

    // What lies under yet more tags is unknown, and so may be a notification.
    state inner_tag3 {
        packet.extract(hdr.inner_tag3);
        transition select(hdr.inner_tag3.next) { PAYLOADS(qcn) }
    }

    state ipv4 {
        packet.extract(hdr.ipv4);
        transition select(hdr.ipv4.ihl, hdr.ipv4.fragment_offset, hdr.ipv4.protocol) {
            (5, 0, PROTOCOL_TCP): tcp;
            (5, 0, PROTOCOL_UDP): udp;
#ifdef QUENCH_RCP_P4
            (5, 0, QUENCH_PROTOCOL_RCP): rcp;
#endif
#ifdef QUENCH_HPCC_P4
            (5, 0, QUENCH_PROTOCOL_HPCC): hpcc;
#endif
            default:              accept;
        }
    }

    state ipv6 {
        packet.extract(hdr.ipv6);
        transition select(hdr.ipv6.next_header) {
            PROTOCOL_TCP: tcp;
            PROTOCOL_UDP: udp;
#ifdef QUENCH_RCP_P4
            QUENCH_PROTOCOL_RCP: rcp;
#endif
#ifdef QUENCH_HPCC_P4
            QUENCH_PROTOCOL_HPCC: hpcc;
#endif
#ifdef QUENCH_HAS_GATEWAY
            PROTOCOL_ICMPV6: icmpv6;
#endif
            default:      accept;
        }
    }

#ifdef QUENCH_HAS_GATEWAY
    state arp {
        packet.extract(hdr.arp);
        transition accept;
    }

    state icmpv6 {
        transition select(packet.lookahead<bit<8>>()) {
            NEIGHBOR_SOLICITATION: neighbor;
            default:               accept;
        }
    }

    state neighbor {
        packet.extract(hdr.neighbor);
        transition accept;
    }
#endif

#ifdef QUENCH_RCP_P4
    // Agents accept no notification behind this header, so UDP is parsed like TCP here.
    state rcp {
        packet.extract(hdr.rcp);
        transition select(hdr.rcp.protocol) {
            PROTOCOL_TCP: tcp;
            PROTOCOL_UDP: tcp;
            default:      accept;
        }
    }
#endif

#ifdef QUENCH_HPCC_P4
    state hpcc {
        packet.extract(hdr.hpcc);
        transition select(hdr.hpcc.protocol) {
            PROTOCOL_TCP: tcp;
            PROTOCOL_UDP: tcp;
            default:      accept;
        }
    }
#endif

    state tcp {
        packet.extract(hdr.ports);
        transition accept;
    }

    state udp {
        packet.extract(hdr.ports);
        transition select(hdr.ports.both) {
            QUENCH_QCN_PORT ++ QUENCH_QCN_PORT: qcn;
            DCQCN_PORT ++ DCQCN_PORT:           dcqcn;
#ifdef QUENCH_HAS_ROCE
            (16w0 ++ ROCE_PORT) &&& 0xffff:     roce;
#endif
            default:                            accept;
        }
    }

#ifdef QUENCH_HAS_ROCE
    // The opcode follows UDP's length and checksum.
    state roce {
        transition select(packet.lookahead<bit<40>>()[7:0]) {
            ROCE_CNP: dcqcn;
            default:  accept;
        }
    }
#endif

    state qcn {
        kind = KIND_QCN;
        transition accept;
    }

    state dcqcn {
        kind = KIND_DCQCN;
        transition accept;
    }
}

#endif
