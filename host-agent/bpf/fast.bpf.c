// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// FAST TCP: equation 5 of "An Accurate Link Model and Its Application to Stability Analysis of
// FAST TCP". Times are in microseconds.

#include "sender.h"

struct flow {
	u64 rtt_sum;
	u32 rtt_count;
	u32 base_rtt;
	u32 round_end;
	u32 fraction;
};

// The base RTT starts from the handshake, the only sample that the flow's own data has not delayed.
void init(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];
	struct flow *flow = flow_of(tp);

	flow->rtt_sum = flow->rtt_count = flow->fraction = 0;
	flow->base_rtt = max(tp->rtt_min.s[0].v, 1);
	flow->round_end = tp->snd_nxt;
}

void pkts_acked(u64 *arguments)
{
	struct flow *flow = flow_of((void *)arguments[0]);
	struct ack_sample *sample = (void *)arguments[1];
	int rtt = sample->rtt_us;

	if (rtt <= 0)
		return;
	flow->base_rtt = min(flow->base_rtt, rtt);
	flow->rtt_sum += rtt;
	flow->rtt_count++;
}

// Once per round trip, w += gamma (alpha - w q / (d + q)), where d is the base RTT and q the
// queueing delay. The window at most doubles.
void cong_avoid(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];
	struct flow *flow = flow_of(tp);
	u64 window = exact_window(tp, flow->fraction), gamma = shared.gain;
	u64 queueing_delay, queued, next;

	if (!is_acked_beyond(tp, flow->round_end) || !flow->rtt_count)
		return;
	queueing_delay = flow->rtt_sum - (u64)flow->base_rtt * flow->rtt_count;
	queued = window * (queueing_delay * ONE / flow->rtt_sum) >> SCALE;
	next = window + gamma * shared.queued_segments;
	next -= min(gamma * queued >> SCALE, next);

	flow->fraction = set_window(tp, min(next, is_window_used(tp) ? 2 * window : window));
	// Linux paces a window below the threshold as if it were about to double.
	tp->snd_ssthresh = tp->snd_cwnd;
	flow->round_end = tp->snd_nxt;
	flow->rtt_sum = flow->rtt_count = 0;
}

u32 ssthresh(u64 *arguments)
{
	return half_window((void *)arguments[0]);
}
