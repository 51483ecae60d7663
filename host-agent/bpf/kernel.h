// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// The few things of the kernel that the TCP senders use. The agent fits each field's offset to the
// running kernel as it loads them (CO-RE), so no kernel header is needed.
#pragma once

typedef unsigned char u8;
typedef unsigned int u32;
typedef unsigned long long u64;

#define INLINE static inline __attribute__((always_inline))
#define RELOCATED __attribute__((preserve_access_index))

struct sock {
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
	// In eighths of a microsecond.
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

static long (*const bpf_setsockopt)(void *socket, int level, int name, void *value, int length) =
	(void *)49;
static long (*const bpf_tcp_send_ack)(void *socket, u32 rcv_nxt) = (void *)116;

// A bit field's place is known only at load time, as a byte offset and two shifts.
INLINE int is_cwnd_limited(struct tcp_sock *tp)
{
	enum { BYTE_OFFSET = 0, LEFT_SHIFT = 4, RIGHT_SHIFT = 5 };
	u64 byte = *((u8 *)tp + __builtin_preserve_field_info(tp->is_cwnd_limited, BYTE_OFFSET));

	byte <<= __builtin_preserve_field_info(tp->is_cwnd_limited, LEFT_SHIFT);
	return byte >> __builtin_preserve_field_info(tp->is_cwnd_limited, RIGHT_SHIFT);
}
