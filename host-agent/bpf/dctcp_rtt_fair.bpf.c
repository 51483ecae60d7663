// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// DCTCP that acts on every ACK: equation 36 of "Analysis of DCTCP".
//
// After a mark Linux would steer the window itself for a round trip. Only `cong_control` prevents
// that, and it takes over the window in loss recovery and the pacing rate as well.

#include "dctcp.h"

struct flow {
	struct dctcp dctcp;
	u32 fraction;
	u32 delivered;
	// Of the ACK that is being handled.
	u32 ece;
	u32 recovering;
};

void init(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];
	struct flow *flow = flow_of(tp);

	flow->fraction = flow->ece = flow->recovering = 0;
	flow->delivered = tp->delivered;
	begin(tp);
}

void in_ack_event(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];
	struct flow *flow = flow_of(tp);

	flow->ece = arguments[1] & CA_ACK_ECE;
	estimate_alpha(tp, flow->ece);
}

// The first mark of a window gets no cut of its own.
u32 ssthresh(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];

	return max(tp->snd_cwnd, 2);
}

// A loss halves the window. CWR with no mark is a loss in this host, or one that a probe repaired.
void set_state(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];
	struct flow *flow = flow_of(tp);
	u8 state = arguments[1];

	flow->recovering = state == TCP_CA_RECOVERY;
	if (flow->recovering || (state == TCP_CA_CWR && !flow->ece))
		tp->snd_cwnd = tp->snd_ssthresh = half_window(tp);
}

// Equation 36, for each of the segments: W += 1 / W, less alpha / 2 if it was marked.
INLINE void follow_marks(struct tcp_sock *tp, struct flow *flow, u64 segments)
{
	u64 window = exact_window(tp, flow->fraction), threshold = tp->snd_ssthresh * ONE;
	u64 cut = flow->ece ? segments * flow->dctcp.alpha / 2 : 0;

	if (fills_window(tp)) {
		if (window < threshold && !flow->ece)
			window = min(window + segments * ONE, threshold);
		else
			window += segments * ONE * ONE / window;
	}
	flow->fraction = set_window(tp, window - min(cut, window));
	if (flow->ece)
		tp->snd_ssthresh = tp->snd_cwnd;
}

// RFC 6675: the window stays at the threshold, but the first retransmission waits for no room.
INLINE void recover(struct tcp_sock *tp)
{
	u32 in_flight = tp->packets_out - tp->sacked_out - tp->lost_out + tp->retrans_out;

	tp->snd_cwnd = max(tp->snd_ssthresh, tp->prr_out ? 0 : in_flight + 1);
}

// Linux's defaults: 2 windows a round trip early in slow start, and otherwise 1.2.
INLINE void pace(struct tcp_sock *tp)
{
	u64 percent = tp->snd_cwnd < tp->snd_ssthresh / 2 ? 200 : 120;
	u64 bytes = max(tp->snd_cwnd, tp->packets_out) * tp->mss_cache;
	u64 per_second = bytes * percent * (8 * 1000000 / 100) / max(tp->srtt_us, 1);
	struct sock *sk = &tp->inet_conn.icsk_inet.sk;

	sk->sk_pacing_rate = min(per_second, sk->sk_max_pacing_rate);
}

// Its other arguments differ between kernels.
void cong_control(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];
	struct flow *flow = flow_of(tp);
	u32 segments = tp->delivered - flow->delivered;

	flow->delivered = tp->delivered;
	if (flow->recovering)
		recover(tp);
	else if (segments)
		follow_marks(tp, flow, segments);
	pace(tp);
}
