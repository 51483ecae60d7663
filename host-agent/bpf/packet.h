// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// Finds a packet's flow. It must agree with crates/congestion/src/flow.rs, which reads quotes.

enum { IPV4 = 0x0800, QCN = 0x22e7, CN_TAG = 0x22e9, IPV6 = 0x86dd };
enum { VLAN = 0x8100, S_VLAN = 0x88a8 };
enum { TCP = 6, UDP = 17, ICMPV6 = 58, SCTP = 132 };

// Ports count only where a notification's 64 bytes would hold them.
#define LONGEST_HEADER 56

struct packet {
	struct key flow;
	// Where the IP header starts, or 0.
	u32 ip;
	u8 dscp, ecn, to_group;
	// Whether its bytes hold a VLAN tag. The kernel usually keeps that beside them.
	u8 has_tag;
};

INLINE void read_packet(struct __sk_buff *skb, struct packet *packet)
{
	struct key *flow = &packet->flow;
	be16 ethernet[7] = {};
	u32 start = 14, length = 0, words[10];
	u8 *ip = (u8 *)words, traffic_class;

	load_bytes(skb, 0, ethernet, sizeof(ethernet));
	packet->to_group = ethernet[0] & 1;
	packet->has_tag = ethernet[6] == BIG(VLAN) || ethernet[6] == BIG(S_VLAN);
	flow->ethertype = ethernet[6];
	if (flow->ethertype == BIG(VLAN))
		load_bytes(skb, (start += 4) - 2, &flow->ethertype, 2);
	if (flow->ethertype == BIG(CN_TAG))
		load_bytes(skb, (start += 4) - 2, &flow->ethertype, 2);

	if (flow->ethertype == BIG(IPV4) && !load_bytes(skb, start, words, 20)) {
		int is_fragment = (ip[6] & 0x3f) | ip[7];

		traffic_class = ip[1];
		flow->protocol = ip[9];
		flow->source[0] = words[3];
		flow->destination[0] = words[4];
		length = is_fragment ? 0 : (ip[0] & 15) * 4;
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
	packet->dscp = traffic_class >> 2;
	packet->ecn = traffic_class & 3;
	if (flow->protocol == TCP || flow->protocol == UDP || flow->protocol == SCTP)
		if (length && length <= LONGEST_HEADER)
			load_bytes(skb, start + length, flow->ports, sizeof(flow->ports));
}

INLINE int is_dcqcn(struct packet *packet, struct settings *given)
{
	return packet->flow.protocol == UDP && given->dcqcn >> packet->dscp & 1;
}

INLINE void set_ect(struct __sk_buff *skb, struct packet *packet)
{
	be16 old = 0, new;

	load_bytes(skb, packet->ip, &old, 2);
	new = old | BIG(packet->flow.ethertype == BIG(IPV4) ? 0x02 : 0x20);
	if (!store_bytes(skb, packet->ip, &new, 2, 0) && packet->flow.ethertype == BIG(IPV4))
		replace_in_checksum(skb, packet->ip + 10, old, new, 2);
}
