// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// Makes UDP ECN-capable for DCQCN.
//
// The end of a tunnel drops a packet whose outer header is CE and whose inner one is Not-ECT
// (RFC 6040, section 4.2). So a tunnel's packet gets ECT in both headers or in neither.

#include "tunnels.h"

// The ECT(0) bit within the first 16 bits of each IP header.
enum { IPV4_ECT = 0x02, IPV6_ECT = 0x20 };

enum origin { FORWARDED, OWN_SOCKET, LOCAL_TUNNEL };

// A packet that one of the kernel's tunnels has wrapped still has the socket of the inner packet.
INLINE enum origin find_origin(struct __sk_buff *skb, struct udp *udp)
{
	struct bpf_sock *socket = skb->sk;

	if (!socket || (socket->family != AF_INET && socket->family != AF_INET6))
		return FORWARDED;
	socket = bpf_sk_fullsock(socket);
	if (socket && socket->protocol == UDP && socket->src_port == ntohs(udp->ports[0]))
		return OWN_SOCKET;
	return LOCAL_TUNNEL;
}

INLINE int set_ect(struct __sk_buff *skb, u32 ip, int is_ipv4)
{
	be16 old = 0, new;

	bpf_skb_load_bytes(skb, ip, &old, 2);
	new = old | htons(is_ipv4 ? IPV4_ECT : IPV6_ECT);
	if (bpf_skb_store_bytes(skb, ip, &new, 2, 0))
		return 0;
	if (is_ipv4)
		bpf_l3_csum_replace(skb, ip + 10, old, new, 2);
	return 1;
}

INLINE be16 fold_checksum(u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

// Setting ECT in an inner IPv4 header also changes that header's checksum, so the tunnel's UDP
// checksum stays valid. An IPv6 header has no checksum, so the UDP checksum must be updated.
INLINE int set_inner_ipv6_ect(struct __sk_buff *skb, struct packet *packet, struct udp *udp, u32 ip)
{
	u64 pseudo_header = htons(UDP) + udp->length;

	// A GSO packet gets its checksums as it is split.
	if (!udp->checksum || skb->gso_size)
		return set_ect(skb, ip, 0);
	for (int word = 0; word < 4; word++)
		pseudo_header += (u64)packet->flow.source[word] + packet->flow.destination[word];
	// A checksum that equals the pseudo-header's sum is either left for the NIC to finish, or
	// has that value by chance. The two cases cannot be told apart, so the packet is left
	// unchanged.
	if (udp->checksum == fold_checksum(pseudo_header) || !set_ect(skb, ip, 0))
		return 0;
	be16 checksum = ~fold_checksum((be16)~udp->checksum + htons(IPV6_ECT));

	checksum = checksum ?: 0xffff;
	return !bpf_skb_store_bytes(skb, packet->transport + 6, &checksum, 2, 0);
}

// Returns 1 if the inner packet is ECN-capable afterwards. Only a packet that would get ECT outside
// a tunnel gets it here: unfragmented UDP that does not itself carry a tunnel.
INLINE int set_inner_ect(struct __sk_buff *skb, struct packet *packet, struct udp *udp, u32 ip)
{
	u32 end = packet->transport + ntohs(udp->length);
	u8 header[10];
	be16 length;

	if (bpf_skb_load_bytes(skb, ip, header, sizeof(header)))
		return 0;
	int is_ipv4 = header[0] == 0x45;
	int is_udp = is_ipv4 ? header[9] == UDP && !((header[6] & 0x3f) | header[7]) :
			       header[0] >> 4 == 6 && header[6] == UDP;
	u32 transport = ip + (is_ipv4 ? 20 : 40);

	if (!is_udp || bpf_skb_load_bytes(skb, transport + 4, &length, 2) ||
	    transport + ntohs(length) != end || quench_tunnel(skb, transport))
		return 0;
	if (header[1] & (is_ipv4 ? 0x03 : 0x30))
		return 1;
	return is_ipv4 ? set_ect(skb, ip, 1) : set_inner_ipv6_ect(skb, packet, udp, ip);
}

// Whether the outer header may get ECT. For a tunnel's packet, this first sets ECT on the inner
// one.
INLINE int prepare_for_ect(struct __sk_buff *skb, struct packet *packet)
{
	struct udp udp;

	if (!packet->transport || bpf_skb_load_bytes(skb, packet->transport, &udp, sizeof(udp)))
		return 0;
	enum origin origin = find_origin(skb, &udp);
	int tunnel = quench_tunnel(skb, packet->transport);

	if (!tunnel)
		return origin != LOCAL_TUNNEL;
	// Never change a payload that an application wrote to its socket, or one that only
	// resembles a tunnel.
	if (origin == OWN_SOCKET || packet->is_ipv4_fragment ||
	    !(tunnel & VXLAN_OR_GENEVE || (tunnel & FOU_OR_GUE && origin == LOCAL_TUNNEL)))
		return 0;
	return set_inner_ect(skb, packet, &udp, INNER_IP(tunnel));
}

// A receiver drops a datagram of which only some fragments are ECN-capable (RFC 3168, section 5.3).
INLINE void make_ecn_capable(struct __sk_buff *skb, struct packet *packet,
			     struct datagram *datagram)
{
	if (datagram->gets_ect == UNDECIDED)
		datagram->gets_ect = prepare_for_ect(skb, packet) ? YES : NO;
	if (datagram->gets_ect == YES)
		set_ect(skb, packet->ip, packet->flow.ethertype == htons(IPV4));
}
