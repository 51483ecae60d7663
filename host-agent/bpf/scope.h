// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// Decides whether a socket's connection goes from this agent's host into its fabric. A cgroup also
// holds the sockets of other interfaces, of other network namespaces and of other agents.
#pragma once

#include "sockets.h"

#define NAME_BYTES 16
// At most this many of a container's interfaces are examined, starting with the newest.
#define MAX_INTERFACES 8

#define TABLE(name, kind, flags, entries, key_type, value_type) \
	struct { \
		int (*type)[kind], (*map_flags)[flags], (*max_entries)[entries]; \
		key_type *key; \
		value_type *value; \
	} name __attribute__((section(".maps"), used))

enum { HASH = 1, LRU_HASH = 9, LPM_TRIE = 11 };
enum { NO_PREALLOC = 1 };

// src/sender/programs.rs writes the three maps below.
struct settings {
	// The inode of the agent's network namespace, and the index of its interface.
	u32 namespace, interface;
	u32 ecn;
	char algorithm[NAME_BYTES];
};

struct destination {
	// The prefix length in bits, counted from the start of `is_ipv6`.
	u32 length;
	u32 is_ipv6, address[4];
};

// This map has one entry. It is a hash because a hash, unlike an array, replaces an entry
// atomically.
TABLE(settings, HASH, NO_PREALLOC, 1, u32, struct settings);
// Whether each prefix is in the fabric.
TABLE(destinations, LPM_TRIE, NO_PREALLOC, 1 << 22, struct destination, u8);
// The indexes of the fabric interfaces: those whose packets leave through the agent's interface.
TABLE(carriers, HASH, NO_PREALLOC, 1 << 14, u32, u8);

static long (*const bpf_probe_read_kernel)(void *to, u32 size, const void *from) = (void *)113;

// Reads a field of a kernel struct. The value is 0 if the read fails.
#define READ(field) \
	({ \
		typeof(field) value; \
		bpf_probe_read_kernel(&value, sizeof(value), &(field)); \
		value; \
	})
#define READ_BITS(owner, field) BIT_FIELD(owner, field, READ(*(u32 *)BIT_FIELD_AT(owner, field)))
#define CONTAINER_OF(pointer, type, member) \
	((type *)((char *)(pointer) - __builtin_preserve_field_info(((type *)0)->member, BYTE_OFFSET)))

INLINE struct settings *current_settings(void)
{
	u32 key = 0;

	return bpf_map_lookup_elem(&settings, &key);
}

INLINE int has_peer_in_fabric(struct sock_common *sk)
{
	struct destination key = { .length = 32 + 128 };
	u8 *is_in_fabric;

	if (READ(sk->skc_family) == AF_INET6) {
		bpf_probe_read_kernel(key.address, sizeof(key.address), &sk->skc_v6_daddr);
		// An IPv6 socket has an IPv4 peer as ::ffff:a.b.c.d.
		key.is_ipv6 = key.address[0] || key.address[1] || key.address[2] != 0xffff0000;
	}
	if (!key.is_ipv6)
		key.address[0] = READ(sk->skc_daddr);
	is_in_fabric = bpf_map_lookup_elem(&destinations, &key);
	return is_in_fabric && *is_in_fabric;
}

INLINE int is_host(struct net *net, struct settings *config)
{
	return READ(net->ns.inum) == config->namespace;
}

INLINE int is_fabric_interface(struct net_device *device, struct settings *config)
{
	u32 index = READ(device->ifindex);

	return is_host(READ(device->nd_net.net), config) && bpf_map_lookup_elem(&carriers, &index);
}

// The private data of a veth or a netkit follows its net_device, and begins with its peer.
INLINE struct net_device *first_private_word(struct net_device *device)
{
	u64 size = __builtin_preserve_type_info(*device, TYPE_SIZE);
	struct net_device **private = (void *)device + ((size + 31) & ~31);

	return READ(*private);
}

// Whether an interface of another namespace connects a container to this host. It is then either
// one end of a pair whose other end is here, or a macvlan, ipvlan or VLAN on a fabric interface.
// The peer of the agent's own interface belongs to the fabric, and does not count.
INLINE int leads_to_host(struct net_device *device, struct settings *config)
{
	struct net_device *peer = first_private_word(device);
	struct list_head *lower = READ(device->adj_list.lower.next);

	if (peer != device && first_private_word(peer) == device)
		return is_host(READ(peer->nd_net.net), config) &&
		       READ(peer->ifindex) != config->interface;
	return lower != &device->adj_list.lower &&
	       is_fabric_interface(READ(CONTAINER_OF(lower, struct netdev_adjacent, list)->dev),
				   config);
}

INLINE int is_container(struct net *net, struct settings *config)
{
	struct list_head *head = &net->dev_base_head, *at = READ(head->prev);

	for (int count = 0; count < MAX_INTERFACES && at != head; count++, at = READ(at->prev))
		if (leads_to_host(CONTAINER_OF(at, struct net_device, dev_list), config))
			return 1;
	return 0;
}

// `sk` is a full socket, or the request socket of a SYN that a listener has received.
INLINE int is_in_scope(struct sock *sk, struct settings *config)
{
	struct sock_common *common = &sk->__sk_common;
	struct net *net = READ(common->skc_net.net);
	struct dst_entry *route = 0;

	if (!has_peer_in_fabric(common))
		return 0;
	if (READ(common->skc_state) != TCP_NEW_SYN_RECV)
		route = READ(sk->sk_dst_cache);
	if (is_host(net, config))
		return !route || is_fabric_interface(READ(route->dev), config);
	return route ? leads_to_host(READ(route->dev), config) : is_container(net, config);
}
