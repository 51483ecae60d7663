// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// What a tc program uses of linux/bpf.h. All of it is stable ABI, and needs no fitting to a kernel.

#include "kernel.h"

typedef unsigned short be16;

#define PROGRAM __attribute__((section("classifier"), used))
#define BIG(word) __builtin_bswap16(word)
#define MAP(name, kind, entries, key_type, value_type) \
	struct { \
		int (*type)[kind], (*max_entries)[entries]; \
		key_type *key; \
		value_type *value; \
	} name __attribute__((section(".maps"), used))

struct bpf_sock {
	volatile u32 bound_dev_if, family, type, protocol, unused[7], src_port;
};

struct __sk_buff {
	// The verifier refuses a load whose offset the compiler has made a variable.
	volatile u32 len, pkt_type, mark, queue_mapping, protocol, vlan_present, vlan_tci, vlan_proto;
	u32 priority, ingress_ifindex, ifindex, tc_index, unused[26];
	u64 tstamp;
	volatile u32 wire_len, gso_segs;
	struct bpf_sock *volatile sk;
	volatile u32 gso_size;
};

struct bpf_spin_lock {
	u32 val;
};

// NEXT leaves the verdict to the programs and filters that follow.
enum { NEXT = -1, DROP = 2 };
enum { HASH = 1, ARRAY = 2, LRU_HASH = 9, RING = 27 };
enum { PACKET_HOST = 0 };
enum { AF_UNSPEC = 0, AF_INET = 2, AF_INET6 = 10 };

static void *(*const lookup)(void *map, const void *key) = (void *)1;
static long (*const update)(void *map, const void *key, const void *value, u64 flags) = (void *)2;
static u64 (*const monotonic_time)(void) = (void *)5;
static long (*const store_bytes)(void *skb, u32 at, const void *from, u32 n, u64 flags) = (void *)9;
static long (*const replace_in_checksum)(void *skb, u32 at, u64 old, u64 new, u64 n) = (void *)10;
static long (*const redirect)(u32 ifindex, u64 flags) = (void *)23;
static long (*const load_bytes)(const void *skb, u32 at, void *to, u32 n) = (void *)26;
static long (*const lock)(struct bpf_spin_lock *) = (void *)93;
static long (*const unlock)(struct bpf_spin_lock *) = (void *)94;
static struct bpf_sock *(*const full_socket)(struct bpf_sock *) = (void *)95;
static long (*const ring_output)(void *ring, void *from, u64 n, u64 flags) = (void *)130;
