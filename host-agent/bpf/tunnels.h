// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// Recognizes UDP tunnels by what they carry, as they may use any port.

struct udp {
	be16 ports[2], length, checksum;
};

enum { OPENVPN_PORT = 1194, IPSEC_PORT = 4500 };
enum { IPV4_IN_IP = 4, IPV6_IN_IP = 41, ETHERNET = 0x6558 };

// The kinds of tunnel that `quench_tunnel` returns. The low 16 bits of its result hold the offset
// of the inner IP header, or 0 if it found none.
enum { OTHER_TUNNEL = 1 << 16, VXLAN_OR_GENEVE = 1 << 17, FOU_OR_GUE = 1 << 18 };
#define INNER_IP(tunnel) ((tunnel) & 0xffff)

// The inner IP header is searched for in this many bytes of payload, after any Geneve options.
#define WINDOW 80
// Ethernet pads a shorter packet to this.
#define MIN_ETHERNET_PAYLOAD 46

// Copies WINDOW bytes from `start`. The bytes past the end of the packet are zeros.
INLINE void load_window(struct __sk_buff *skb, u32 start, be16 *window)
{
	u64 length = skb->len - start;

	__builtin_memset(window, 0, WINDOW);
	// These barriers make the compiler bound the very register that it passes, one comparison
	// at a time. The verifier of Linux 6.1 learns nothing from a comparison with 0, hence the 2
	// below.
	asm volatile("" : "+r"(length));
	length = length < WINDOW ? length : WINDOW;
	asm volatile("" : "+r"(length));
	if (length >= 2)
		bpf_skb_load_bytes(skb, start, window, length);
}

// The length of the IP packet that would start with these words, or 0.
INLINE u32 ip_length(be16 *words)
{
	u8 first = ntohs(words[0]) >> 8;

	if (first >= 0x45 && first <= 0x4f)
		return ntohs(words[1]);
	return first >> 4 == 6 ? 40 + ntohs(words[2]) : 0;
}

// Returns 0 if the UDP datagram at `start` does not belong to a tunnel. Whatever its headers are,
// an unencrypted tunnel holds an IP packet that ends where the datagram, or its first GSO segment,
// ends. An encrypted tunnel is recognized by its header or its port.
//
// The function is global so that the verifier checks it once, instead of once for each path to it.
__attribute__((noinline)) int quench_tunnel(struct __sk_buff *skb, u32 start)
{
	be16 words[WINDOW / 2] __attribute__((aligned(8)));
	u32 payload = start + sizeof(struct udp), options = 0, kind = 0;
	struct udp udp;

	if (bpf_skb_load_bytes(skb, start, &udp, sizeof(udp)))
		return OTHER_TUNNEL;
	for (int end = 0; end < 2; end++)
		if (udp.ports[end] == htons(OPENVPN_PORT) || udp.ports[end] == htons(IPSEC_PORT))
			return OTHER_TUNNEL;
	load_window(skb, payload, words);

	u32 first = ntohs(words[0]), second = ntohs(words[1]);
	// RFC 7348, section 5. Its extensions use the reserved bits, but not the last byte.
	int is_vxlan = first & 0x0800 && !(ntohs(words[3]) & 0xff);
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
	u32 length = ntohs(udp.length) - sizeof(udp) - options, segment = skb->gso_size - options;

	for (u32 at = 0; at + 6 <= WINDOW; at += 2) {
		u32 inner = ip_length(&words[at / 2]), rest = length - at;

		if (inner < 20 || (inner != rest && inner != segment - at &&
				   !(rest == MIN_ETHERNET_PAYLOAD && inner < rest)))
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
