// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// Records the decisions about a fragmented datagram, so that all its fragments are treated alike.

enum { HOP_BY_HOP = 0, ROUTING = 43, FRAGMENT = 44, DESTINATION_OPTIONS = 60 };
enum { UNDECIDED, YES, NO };

struct datagram {
	u8 has_first_fragment;
	u8 is_admitted, gets_ect;
};

// The key is the flow, with the datagram's identification in place of the ports. An entry is
// evicted long before IPv4's identification wraps around.
MAP(datagrams, LRU_HASH, 4096, struct key, struct datagram);

struct fragment {
	be16 offset_and_flags, identification[2];
};

// RFC 8200, section 4.1: up to three extension headers come before the fragment header.
INLINE int read_ipv6_fragment(struct __sk_buff *skb, struct packet *packet, struct fragment *found)
{
	u32 start = packet->ip + 40;
	u8 header[2] = { packet->flow.protocol };

	for (int skipped = 0; skipped < 3; skipped++) {
		if (header[0] != HOP_BY_HOP && header[0] != ROUTING && header[0] != DESTINATION_OPTIONS)
			break;
		if (bpf_skb_load_bytes(skb, start, header, 2))
			return 0;
		start += 8 + header[1] * 8;
	}
	return header[0] == FRAGMENT && !bpf_skb_load_bytes(skb, start + 2, found, sizeof(*found));
}

// Returns the record of the datagram that a fragment belongs to, or NULL if the packet is not a
// fragment. Fragments may arrive in any order.
INLINE struct datagram *find_datagram(struct __sk_buff *skb, struct packet *packet)
{
	struct fragment fragment = {};
	int is_first;

	if (packet->is_ipv4_fragment) {
		bpf_skb_load_bytes(skb, packet->ip + 4, fragment.identification, 2);
		is_first = packet->transport != 0;
	} else if (packet->ip && packet->flow.ethertype == htons(IPV6) &&
		   read_ipv6_fragment(skb, packet, &fragment)) {
		is_first = !(fragment.offset_and_flags & htons(0xfff8));
	} else {
		return 0;
	}
	struct key key = packet->flow;
	struct datagram fresh = {}, *datagram;

	__builtin_memcpy(key.ports, fragment.identification, sizeof(key.ports));
	datagram = bpf_map_lookup_elem(&datagrams, &key);
	// If a first fragment arrives again, it starts a new datagram that reuses the
	// identification.
	if (!datagram || (is_first && datagram->has_first_fragment)) {
		bpf_map_update_elem(&datagrams, &key, &fresh, 0);
		datagram = bpf_map_lookup_elem(&datagrams, &key);
	}
	if (datagram && is_first)
		datagram->has_first_fragment = 1;
	return datagram;
}
