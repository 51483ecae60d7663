// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// The code that all TCP senders share. Each function that is not static becomes the member of
// struct tcp_congestion_ops that has its name, and gets its arguments as an array.
//
// `tests/senders` checks the compiled senders against those of quench-congestion, ACK by ACK.
#pragma once

#include "kernel.h"

char LICENSE[] __attribute__((section("license"))) = "Dual BSD/GPL";

// Gains, and windows that have a fraction, are in units of 1 / ONE.
#define SCALE 20
#define ONE (1ull << SCALE)
#define MIN_WINDOW (2 * ONE)
#define MAX_WINDOW (ONE << 22)

// The global variables, which the agent may read or write at any time.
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

// Returns the sender's private state in the socket.
INLINE void *flow_of(struct tcp_sock *tp)
{
	return tp->inet_conn.icsk_ca_priv;
}

// Whether something that was sent after `sequence` has been acknowledged.
INLINE int is_acked_beyond(struct tcp_sock *tp, u32 sequence)
{
	return (int)(tp->snd_una - sequence) > 0;
}

INLINE u32 half_window(struct tcp_sock *tp)
{
	return max(tp->snd_cwnd / 2, 2);
}

// Whether the window limits the flow, as it may grow only then. In slow start, half of it in flight
// is enough, because the window doubles every round trip.
INLINE int is_window_used(struct tcp_sock *tp)
{
	u32 window = tp->snd_cwnd;

	return is_cwnd_limited(tp) || (window < tp->snd_ssthresh && window < 2 * tp->max_packets_out);
}

// Linux counts a window in whole segments, so the sender keeps the fraction.
INLINE u64 exact_window(struct tcp_sock *tp, u32 fraction)
{
	return ((u64)tp->snd_cwnd << SCALE) + fraction;
}

// Sets the window, and returns the fraction of a segment that Linux cannot store.
INLINE u32 set_window(struct tcp_sock *tp, u64 window)
{
	window = min(max(window, MIN_WINDOW), MAX_WINDOW);
	tp->snd_cwnd = min(window >> SCALE, tp->snd_cwnd_clamp);
	return window % ONE;
}

u32 undo_cwnd(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];

	return max(tp->snd_cwnd, tp->prior_cwnd);
}
