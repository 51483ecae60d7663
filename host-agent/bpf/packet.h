// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// Parses a packet into its flow. The result must agree with crates/congestion/src/flow.rs, which
// parses the headers that a notification quotes.

enum { IPV4 = 0x0800, QCN = 0x22e7, CN_TAG = 0x22e9, IPV6 = 0x86dd };
enum { VLAN = 0x8100, S_VLAN = 0x88a8 };
enum { TCP = 6, UDP = 17, ICMPV6 = 58, SCTP = 132 };
enum { FIN = 1, RST = 4 };

// The ports are part of the flow only if they fit in the 64 bytes that a notification quotes.
#define MAX_IP_HEADER 56

struct packet {
	struct key flow;
	// The offset of the IP header, or 0 if there is none.
	u32 ip;
	// The offset of the next header, or 0 in an IPv4 fragment other than the first.
	u32 transport;
	u8 dscp, ecn, is_multicast, is_ipv4_fragment;
	// Whether this is the flow's first packet in the current round of a limiter for new flows.
	u8 is_first_in_round;
};

INLINE void read_packet(struct __sk_buff *skb, struct packet *packet)
{
	struct key *flow = &packet->flow;
	be16 ethernet[7] = {};
	u32 start = 14, length = 0, words[10];
	u8 *ip = (u8 *)words, traffic_class;

	bpf_skb_load_bytes(skb, 0, ethernet, sizeof(ethernet));
	packet->is_multicast = ethernet[0] & 1;
	flow->ethertype = ethernet[6];
	if (flow->ethertype == htons(VLAN))
		bpf_skb_load_bytes(skb, (start += 4) - 2, &flow->ethertype, 2);
	if (flow->ethertype == htons(CN_TAG))
		bpf_skb_load_bytes(skb, (start += 4) - 2, &flow->ethertype, 2);

	if (flow->ethertype == htons(IPV4) && !bpf_skb_load_bytes(skb, start, words, 20)) {
		packet->is_ipv4_fragment = ((ip[6] & 0x3f) | ip[7]) != 0;
		traffic_class = ip[1];
		flow->protocol = ip[9];
		flow->source[0] = words[3];
		flow->destination[0] = words[4];
		length = (ip[6] & 0x1f) | ip[7] ? 0 : (ip[0] & 15) * 4;
	} else if (flow->ethertype == htons(IPV6) && !bpf_skb_load_bytes(skb, start, words, 40)) {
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
		if (length && length <= MAX_IP_HEADER && !packet->is_ipv4_fragment)
			bpf_skb_load_bytes(skb, start + length, flow->ports, sizeof(flow->ports));
}

// Whether the packet is a TCP segment without data, FIN or RST, such as a SYN or a pure ACK.
INLINE int is_empty_tcp_segment(struct __sk_buff *skb, struct packet *packet)
{
	u8 length_and_flags[2];

	return packet->flow.protocol == TCP && packet->transport &&
	       !bpf_skb_load_bytes(skb, packet->transport + 12, length_and_flags, 2) &&
	       !(length_and_flags[1] & (FIN | RST)) &&
	       packet->transport + (length_and_flags[0] >> 4) * 4 >= skb->len;
}

INLINE int is_dcqcn(struct packet *packet, struct settings *config)
{
	return packet->flow.protocol == UDP && config->dcqcn_dscps >> packet->dscp & 1;
}
