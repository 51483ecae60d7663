// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// The kernel's types, constants and helpers that the programs use. The agent relocates each field's
// offset to the running kernel when it loads a program (CO-RE), so no kernel header is needed.
#pragma once

typedef unsigned char u8;
typedef unsigned int u32;
typedef unsigned long long u64;

#define INLINE static inline __attribute__((always_inline))
#define RELOCATED __attribute__((preserve_access_index))

struct sock_common {
	u32 skc_daddr, skc_rcv_wnd;
	unsigned short skc_family;
	u8 skc_state;
	struct {
		struct net *net;
	} RELOCATED skc_net;
	struct in6_addr {
		u32 words[4];
	} skc_v6_daddr;
	struct sock *skc_listener;
} RELOCATED;

struct sock {
	struct sock_common __sk_common;
	struct dst_entry *sk_dst_cache;
	unsigned short sk_type, sk_protocol;
	unsigned long sk_pacing_rate, sk_max_pacing_rate;
} RELOCATED;

struct inet_sock {
	struct sock sk;
} RELOCATED;

struct inet_connection_sock {
	struct inet_sock icsk_inet;
	struct {
		u8 pending;
	} RELOCATED icsk_ack;
	struct tcp_congestion_ops *icsk_ca_ops;
	u8 icsk_ca_setsockopt : 1, icsk_ca_dst_locked : 1;
	u64 icsk_ca_priv[13];
} RELOCATED;

struct minmax_sample {
	u32 v;
} RELOCATED;

struct minmax {
	struct minmax_sample s[3];
} RELOCATED;

struct tcp_sock {
	struct inet_connection_sock inet_conn;
	u32 rcv_nxt, snd_nxt, snd_una, mss_cache;
	u32 snd_cwnd, snd_cwnd_cnt, snd_cwnd_clamp, snd_ssthresh, prior_cwnd, max_packets_out;
	u32 delivered, packets_out, sacked_out, lost_out, retrans_out, prr_out;
	// The smoothed RTT, in eighths of a microsecond.
	u32 srtt_us;
	struct minmax rtt_min;
	u8 ecn_flags;
	u8 is_cwnd_limited : 1;
} RELOCATED;

struct ack_sample {
	int rtt_us;
} RELOCATED;

enum { TCP_CA_CWR = 2, TCP_CA_RECOVERY = 3 };
enum { CA_EVENT_LOSS = 3, CA_EVENT_ECN_NO_CE = 4, CA_EVENT_ECN_IS_CE = 5 };
enum { CA_ACK_ECE = 4 };
enum { ICSK_ACK_TIMER = 2, ICSK_ACK_NOW = 16 };
enum { TCP_ECN_CLASSIC = 1, TCP_ECN_DEMAND_CWR = 4, TCP_ECN_ACCURATE = 16 };
enum { SOL_TCP = 6, TCP_CONGESTION = 13 };

// The kernel's helper functions, by their numbers. bpf-helpers(7) describes them.
static void *(*const bpf_map_lookup_elem)(void *map, const void *key) = (void *)1;
static long (*const bpf_map_update_elem)(void *map, const void *key, const void *value, u64 flags) =
	(void *)2;
static long (*const bpf_setsockopt)(void *socket, int level, int name, void *value, int length) =
	(void *)49;
static long (*const bpf_tcp_send_ack)(void *socket, u32 rcv_nxt) = (void *)116;

enum { BYTE_OFFSET = 0, LEFT_SHIFT = 4, RIGHT_SHIFT = 5 };

// A bit field's position is known only at load time, as a byte offset and two shifts. `word` is the
// value that was read at that offset.
#define BIT_FIELD_AT(owner, field) \
	((u8 *)(owner) + __builtin_preserve_field_info((owner)->field, BYTE_OFFSET))
#define BIT_FIELD(owner, field, word) \
	((u64)(word) << __builtin_preserve_field_info((owner)->field, LEFT_SHIFT) >> \
	 __builtin_preserve_field_info((owner)->field, RIGHT_SHIFT))

INLINE int is_cwnd_limited(struct tcp_sock *tp)
{
	return BIT_FIELD(tp, is_cwnd_limited, *BIT_FIELD_AT(tp, is_cwnd_limited));
}
