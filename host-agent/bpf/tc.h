// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// The parts of linux/bpf.h that the tc programs use. They are stable ABI, so they need no
// relocation.

#include "kernel.h"

typedef unsigned short be16;

#define PROGRAM __attribute__((section("classifier"), used))
#define htons(word) __builtin_bswap16(word)
#define ntohs(word) __builtin_bswap16(word)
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
enum { TC_ACT_UNSPEC = -1, TC_ACT_SHOT = 2 };
enum { HASH = 1, ARRAY = 2, LRU_HASH = 9, RINGBUF = 27 };
enum { PACKET_HOST = 0 };
enum { AF_UNSPEC = 0, AF_INET = 2, AF_INET6 = 10 };

// The kernel's helper functions, by their numbers. bpf-helpers(7) describes them.
static u64 (*const bpf_ktime_get_ns)(void) = (void *)5;
static long (*const bpf_skb_store_bytes)(void *skb, u32 offset, const void *from, u32 length,
					 u64 flags) = (void *)9;
static long (*const bpf_l3_csum_replace)(void *skb, u32 offset, u64 old, u64 new, u64 size) =
	(void *)10;
static long (*const bpf_redirect)(u32 ifindex, u64 flags) = (void *)23;
static long (*const bpf_skb_load_bytes)(const void *skb, u32 offset, void *to, u32 length) =
	(void *)26;
static long (*const bpf_spin_lock)(struct bpf_spin_lock *) = (void *)93;
static long (*const bpf_spin_unlock)(struct bpf_spin_lock *) = (void *)94;
static struct bpf_sock *(*const bpf_sk_fullsock)(struct bpf_sock *) = (void *)95;
static long (*const bpf_ringbuf_output)(void *ring, void *from, u64 size, u64 flags) = (void *)130;
