// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// Finds a packet's flow. It must agree with crates/congestion/src/flow.rs, which reads quotes.

enum { IPV4 = 0x0800, QCN = 0x22e7, CN_TAG = 0x22e9, IPV6 = 0x86dd };
enum { VLAN = 0x8100, S_VLAN = 0x88a8 };
enum { TCP = 6, UDP = 17, ICMPV6 = 58, SCTP = 132 };
enum { FIN = 1, RST = 4 };

// Ports count only where a notification's 64 bytes would hold them.
#define LONGEST_HEADER 56

struct packet {
	struct key flow;
	// Where the IP header starts, or 0.
	u32 ip;
	// Where the header after it starts, or 0 in an IPv4 fragment other than the first.
	u32 transport;
	u8 dscp, ecn, to_group, is_ipv4_fragment;
	// Whether it is its flow's first in this round of a limiter for new flows.
	u8 is_first_in_round;
};

INLINE void read_packet(struct __sk_buff *skb, struct packet *packet)
{
	struct key *flow = &packet->flow;
	be16 ethernet[7] = {};
	u32 start = 14, length = 0, words[10];
	u8 *ip = (u8 *)words, traffic_class;

	load_bytes(skb, 0, ethernet, sizeof(ethernet));
	packet->to_group = ethernet[0] & 1;
	flow->ethertype = ethernet[6];
	if (flow->ethertype == BIG(VLAN))
		load_bytes(skb, (start += 4) - 2, &flow->ethertype, 2);
	if (flow->ethertype == BIG(CN_TAG))
		load_bytes(skb, (start += 4) - 2, &flow->ethertype, 2);

	if (flow->ethertype == BIG(IPV4) && !load_bytes(skb, start, words, 20)) {
		packet->is_ipv4_fragment = ((ip[6] & 0x3f) | ip[7]) != 0;
		traffic_class = ip[1];
		flow->protocol = ip[9];
		flow->source[0] = words[3];
		flow->destination[0] = words[4];
		length = (ip[6] & 0x1f) | ip[7] ? 0 : (ip[0] & 15) * 4;
	} else if (flow->ethertype == BIG(IPV6) && !load_bytes(skb, start, words, 40)) {
		traffic_class = ip[0] << 4 | ip[1] >> 4;
		flow->protocol = ip[6];
		__builtin_memcpy(flow, words + 2, 32);
		length = 40;
	} else {
		__builtin_memcpy(flow->destination, ethernet, 6);
		return;
	}
	packet->ip = start;
	packet->transport = length ? start + length : 0;
	packet->dscp = traffic_class >> 2;
	packet->ecn = traffic_class & 3;
	if (flow->protocol == TCP || flow->protocol == UDP || flow->protocol == SCTP)
		if (length && length <= LONGEST_HEADER && !packet->is_ipv4_fragment)
			load_bytes(skb, start + length, flow->ports, sizeof(flow->ports));
}

// Whether it is a TCP segment that has no data and ends nothing, such as a SYN or a pure ACK.
INLINE int is_bare_tcp(struct __sk_buff *skb, struct packet *packet)
{
	u8 length_and_flags[2];

	return packet->flow.protocol == TCP && packet->transport &&
	       !load_bytes(skb, packet->transport + 12, length_and_flags, 2) &&
	       !(length_and_flags[1] & (FIN | RST)) &&
	       packet->transport + (length_and_flags[0] >> 4) * 4 >= skb->len;
}

INLINE int is_dcqcn(struct packet *packet, struct settings *given)
{
	return packet->flow.protocol == UDP && given->dcqcn >> packet->dscp & 1;
}
