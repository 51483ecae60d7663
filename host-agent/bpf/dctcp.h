// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// The code that both DCTCP senders share: the estimate of alpha, and the receiver's echo of CE.
// Section numbers refer to RFC 8257.
#pragma once

#include "sender.h"

// This must be the first member of each sender's `struct flow`.
struct dctcp {
	u32 alpha;
	u32 window_end;
	u32 counted_until;
	u32 bytes_acked;
	u32 bytes_marked;
	u32 ce;
	u32 last_rcv_nxt;
};

// This may switch the socket to another algorithm, so the caller must not touch its state
// afterwards.
INLINE void dctcp_init(struct tcp_sock *tp)
{
	struct dctcp *dctcp = flow_of(tp);

	// If the peer refused ECN, fall back to Reno. The agent and `ss` then see the change of
	// name.
	if (!(tp->ecn_flags & (TCP_ECN_CLASSIC | TCP_ECN_ACCURATE))) {
		char reno[] = "reno";

		bpf_setsockopt(tp, SOL_TCP, TCP_CONGESTION, reno, sizeof(reno));
		return;
	}
	dctcp->alpha = ONE;
	dctcp->window_end = dctcp->counted_until = tp->snd_una;
	dctcp->bytes_acked = dctcp->bytes_marked = dctcp->ce = 0;
	dctcp->last_rcv_nxt = tp->rcv_nxt;
}

// Section 3.3: once per window, alpha moves toward the fraction of bytes that were marked.
INLINE void estimate_alpha(struct tcp_sock *tp, u32 ece)
{
	struct dctcp *dctcp = flow_of(tp);
	u32 bytes = tp->snd_una - dctcp->counted_until;
	u64 g = shared.gain, marked;

	dctcp->counted_until = tp->snd_una;
	dctcp->bytes_acked += bytes;
	if (ece)
		dctcp->bytes_marked += bytes;
	if (!is_acked_beyond(tp, dctcp->window_end))
		return;

	marked = ((u64)dctcp->bytes_marked << SCALE) / dctcp->bytes_acked;
	dctcp->alpha = (dctcp->alpha * (ONE - g) + marked * g) >> SCALE;
	dctcp->window_end = tp->snd_nxt;
	dctcp->bytes_acked = dctcp->bytes_marked = 0;
	shared.latest_alpha = dctcp->alpha;
}

// Section 3.2: each ACK echoes the CE of the segments that it covers, so a change is ACKed at once.
INLINE void echo_ce(struct tcp_sock *tp, u32 ce)
{
	struct dctcp *dctcp = flow_of(tp);
	u8 flags;

	if (ce != dctcp->ce) {
		if (tp->inet_conn.icsk_ack.pending & ICSK_ACK_TIMER) {
			flags = tp->ecn_flags & ~TCP_ECN_DEMAND_CWR;
			tp->ecn_flags = flags | dctcp->ce * TCP_ECN_DEMAND_CWR;
			bpf_tcp_send_ack(tp, dctcp->last_rcv_nxt);
		}
		tp->inet_conn.icsk_ack.pending |= ICSK_ACK_NOW;
	}
	dctcp->ce = ce;
	dctcp->last_rcv_nxt = tp->rcv_nxt;
	flags = tp->ecn_flags & ~TCP_ECN_DEMAND_CWR;
	tp->ecn_flags = flags | ce * TCP_ECN_DEMAND_CWR;
}

void cwnd_event(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];
	u32 event = arguments[1];

	// Section 3.5: a timeout halves the threshold, whatever alpha is.
	if (event == CA_EVENT_LOSS)
		tp->snd_ssthresh = half_window(tp);
	else if (event == CA_EVENT_ECN_IS_CE || event == CA_EVENT_ECN_NO_CE)
		echo_ce(tp, event == CA_EVENT_ECN_IS_CE);
}
