// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// DCTCP (RFC 8257). Unlike the kernel's DCTCP, it carries the fractional part of each window
// reduction over to the next one.

#include "dctcp.h"

struct flow {
	struct dctcp dctcp;
	u32 cut_remainder;
};

void init(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];
	struct flow *flow = flow_of(tp);

	flow->cut_remainder = 0;
	dctcp_init(tp);
}

void in_ack_event(u64 *arguments)
{
	estimate_alpha((void *)arguments[0], arguments[1] & CA_ACK_ECE);
}

// Section 3.3: the window is reduced by the fraction alpha / 2. Linux counts the window in whole
// segments, so the remainder is carried over. Otherwise a small window would never be reduced.
u32 ssthresh(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];
	struct flow *flow = flow_of(tp);
	u64 cut = (u64)tp->snd_cwnd * flow->dctcp.alpha / 2 + flow->cut_remainder;

	flow->cut_remainder = cut % ONE;
	return max(tp->snd_cwnd - (cut >> SCALE), 2);
}

// Section 3.5: a loss halves the window, whatever alpha is.
void set_state(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];
	struct flow *flow = flow_of(tp);
	u8 state = arguments[1];

	if (state == TCP_CA_RECOVERY)
		tp->snd_ssthresh = half_window(tp);
	if (state >= TCP_CA_RECOVERY)
		flow->cut_remainder = 0;
}

// Section 3.4: the window grows as in RFC 5681.
void cong_avoid(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];
	u32 acked = arguments[2], window = tp->snd_cwnd;

	if (!is_window_used(tp))
		return;
	if (window < tp->snd_ssthresh) {
		u32 growth = min(acked, tp->snd_ssthresh - window);

		window += growth;
		acked -= growth;
	}
	acked += tp->snd_cwnd_cnt;
	if (acked >= window) {
		acked = (acked - window) % window;
		window++;
	}
	tp->snd_cwnd_cnt = acked;
	set_window(tp, window * ONE);
}
