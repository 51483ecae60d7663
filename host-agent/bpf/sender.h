// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// What all TCP senders share. Each function that is not static becomes the member of struct
// tcp_congestion_ops that has its name, and gets its arguments as an array.
//
// `tests/senders` holds the compiled senders to the laws in `quench_congestion::tcp`, ACK by ACK.
#pragma once

#include "kernel.h"

char LICENSE[] __attribute__((section("license"))) = "Dual BSD/GPL";

// Gains, and windows that have a fraction, are in units of 1 / ONE.
#define SCALE 20
#define ONE (1ull << SCALE)
#define LEAST_WINDOW (2 * ONE)
#define MOST_WINDOW (ONE << 22)

// The agent may write these at any time.
volatile struct shared {
	u32 gain;
	u32 queued_segments;
	u32 latest_alpha;
} shared;

INLINE u64 min(u64 a, u64 b)
{
	return a < b ? a : b;
}

INLINE u64 max(u64 a, u64 b)
{
	return a > b ? a : b;
}

// The sender's own part of the socket.
INLINE void *flow_of(struct tcp_sock *tp)
{
	return tp->inet_conn.icsk_ca_priv;
}

// Whether something that was sent after `sequence` has been acknowledged.
INLINE int has_passed(struct tcp_sock *tp, u32 sequence)
{
	return (int)(tp->snd_una - sequence) > 0;
}

INLINE u32 half_window(struct tcp_sock *tp)
{
	return max(tp->snd_cwnd / 2, 2);
}

// A window that the sender does not fill must not grow. In slow start it is a round trip ahead.
INLINE int fills_window(struct tcp_sock *tp)
{
	u32 window = tp->snd_cwnd;

	return is_cwnd_limited(tp) || (window < tp->snd_ssthresh && window < 2 * tp->max_packets_out);
}

// Linux counts a window in whole segments, so the sender keeps the fraction.
INLINE u64 exact_window(struct tcp_sock *tp, u32 fraction)
{
	return ((u64)tp->snd_cwnd << SCALE) + fraction;
}

// Gives the fraction.
INLINE u32 set_window(struct tcp_sock *tp, u64 window)
{
	window = min(max(window, LEAST_WINDOW), MOST_WINDOW);
	tp->snd_cwnd = min(window >> SCALE, tp->snd_cwnd_clamp);
	return window % ONE;
}

u32 undo_cwnd(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];

	return max(tp->snd_cwnd, tp->prior_cwnd);
}
