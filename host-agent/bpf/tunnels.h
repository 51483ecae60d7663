// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// Recognizes UDP tunnels by what they carry, as they may use any port.

struct udp {
	be16 ports[2], length, checksum;
};

enum { OPENVPN_PORT = 1194, IPSEC_PORT = 4500 };
enum { IPV4_IN_IP = 4, IPV6_IN_IP = 41, ETHERNET = 0x6558 };

// What `quench_tunnel` finds. The bits below these say where the inner IP header starts, or are 0.
enum { OTHER_TUNNEL = 1 << 16, VXLAN_OR_GENEVE = 1 << 17, FOU_OR_GUE = 1 << 18 };
#define INNER_IP(tunnel) ((tunnel) & 0xffff)

// The bytes in which an inner IP header is looked for, after Geneve's options.
#define WINDOW 80
// Ethernet pads a shorter packet to this.
#define SHORTEST_PAYLOAD 46

// What does not exist is left as zeros.
INLINE void load_window(struct __sk_buff *skb, u32 start, be16 *window)
{
	u64 length = skb->len - start;

	__builtin_memset(window, 0, WINDOW);
	// The verifier must see this very register being bounded, by one comparison at a time. That
	// of Linux 6.1 learns nothing from a comparison with 0.
	asm volatile("" : "+r"(length));
	length = length < WINDOW ? length : WINDOW;
	asm volatile("" : "+r"(length));
	if (length >= 2)
		load_bytes(skb, start, window, length);
}

// The length of the IP packet that would start with these words, or 0.
INLINE u32 ip_length(be16 *words)
{
	u8 first = BIG(words[0]) >> 8;

	if (first >= 0x45 && first <= 0x4f)
		return BIG(words[1]);
	return first >> 4 == 6 ? 40 + BIG(words[2]) : 0;
}

// Gives 0 if the UDP datagram at `start` is not a tunnel's. Whatever its headers are, a tunnel in
// the clear holds an IP packet that ends where the datagram does, or where its first GSO segment
// does. An encrypted one is known by its header or its port.
//
// It is global so that the verifier checks it once, and not for each way that leads here.
__attribute__((noinline)) int quench_tunnel(struct __sk_buff *skb, u32 start)
{
	be16 words[WINDOW / 2] __attribute__((aligned(8)));
	u32 payload = start + sizeof(struct udp), options = 0, kind = 0;
	struct udp udp;

	if (load_bytes(skb, start, &udp, sizeof(udp)))
		return OTHER_TUNNEL;
	for (int end = 0; end < 2; end++)
		if (udp.ports[end] == BIG(OPENVPN_PORT) || udp.ports[end] == BIG(IPSEC_PORT))
			return OTHER_TUNNEL;
	load_window(skb, payload, words);

	u32 first = BIG(words[0]), second = BIG(words[1]);
	// RFC 7348, section 5. Its extensions use the reserved bits, but not the last byte.
	int is_vxlan = first & 0x0800 && !(BIG(words[3]) & 0xff);
	// RFC 8926, section 3.4.
	int is_geneve = first >> 14 == 0 && (second == ETHERNET || second == IPV4 || second == IPV6);
	int is_gue = (first == IPV4_IN_IP || first == IPV6_IN_IP) && !second;
	int is_wireguard = first == 0x0400 && !second;

	if (is_geneve || is_wireguard || (is_vxlan && first == 0x0800 && !second))
		kind = OTHER_TUNNEL;
	if (is_geneve) {
		options = (first >> 8) * 4;
		load_window(skb, payload + options, words);
	}
	u32 length = BIG(udp.length) - sizeof(udp) - options, segment = skb->gso_size - options;

	for (u32 at = 0; at + 6 <= WINDOW; at += 2) {
		u32 inner = ip_length(&words[at / 2]), rest = length - at;

		if (inner < 20 || (inner != rest && inner != segment - at &&
				   !(rest == SHORTEST_PAYLOAD && inner < rest)))
			continue;
		// An Ethernet header is 14 bytes long, or 18 with a VLAN tag.
		if ((is_vxlan || is_geneve) && (at == 8 || at == 8 + 14 || at == 8 + 18))
			kind = VXLAN_OR_GENEVE;
		else
			kind = at == 0 || (is_gue && at == 4) ? FOU_OR_GUE : OTHER_TUNNEL;
		return kind | (payload + options + at);
	}
	return kind;
}
