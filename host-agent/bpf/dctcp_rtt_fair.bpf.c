// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// DCTCP that acts on every ACK: equation 36 of "Analysis of DCTCP".
//
// After a mark, Linux would control the window itself for a round trip. Only defining
// `cong_control` prevents that, and it makes this sender responsible for loss recovery and the
// pacing rate too.

#include "dctcp.h"

struct flow {
	struct dctcp dctcp;
	u32 fraction;
	u32 delivered;
	// Whether the ACK that is being handled has ECE.
	u32 ece;
	u32 recovering;
};

void init(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];
	struct flow *flow = flow_of(tp);

	flow->fraction = flow->ece = flow->recovering = 0;
	flow->delivered = tp->delivered;
	dctcp_init(tp);
}

void in_ack_event(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];
	struct flow *flow = flow_of(tp);

	flow->ece = arguments[1] & CA_ACK_ECE;
	estimate_alpha(tp, flow->ece);
}

// Linux calls this at the first mark of a window. It reduces nothing, as `update_window` does that.
u32 ssthresh(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];

	return max(tp->snd_cwnd, 2);
}

// A loss halves the window. Entering CWR without a mark means a drop inside this host, or a loss
// that a tail loss probe repaired.
void set_state(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];
	struct flow *flow = flow_of(tp);
	u8 state = arguments[1];

	flow->recovering = state == TCP_CA_RECOVERY;
	if (flow->recovering || (state == TCP_CA_CWR && !flow->ece))
		tp->snd_cwnd = tp->snd_ssthresh = half_window(tp);
}

// Equation 36: for each acknowledged segment, W grows by 1 / W, and falls by alpha / 2 if the
// segment was marked.
INLINE void update_window(struct tcp_sock *tp, struct flow *flow, u64 segments)
{
	u64 window = exact_window(tp, flow->fraction), threshold = tp->snd_ssthresh * ONE;
	u64 cut = flow->ece ? segments * flow->dctcp.alpha / 2 : 0;

	if (is_window_used(tp)) {
		if (window < threshold && !flow->ece)
			window = min(window + segments * ONE, threshold);
		else
			window += segments * ONE * ONE / window;
	}
	flow->fraction = set_window(tp, window - min(cut, window));
	if (flow->ece)
		tp->snd_ssthresh = tp->snd_cwnd;
}

// RFC 6675: the window stays at the threshold, but the first retransmission is sent even if the
// window is full.
INLINE void recover(struct tcp_sock *tp)
{
	u32 in_flight = tp->packets_out - tp->sacked_out - tp->lost_out + tp->retrans_out;

	tp->snd_cwnd = max(tp->snd_ssthresh, tp->prr_out ? 0 : in_flight + 1);
}

// Paces as Linux does by default: 2 windows per round trip early in slow start, and otherwise 1.2.
INLINE void set_pacing_rate(struct tcp_sock *tp)
{
	u64 percent = tp->snd_cwnd < tp->snd_ssthresh / 2 ? 200 : 120;
	u64 bytes = max(tp->snd_cwnd, tp->packets_out) * tp->mss_cache;
	u64 per_second = bytes * percent * (8 * 1000000 / 100) / max(tp->srtt_us, 1);
	struct sock *sk = &tp->inet_conn.icsk_inet.sk;

	sk->sk_pacing_rate = min(per_second, sk->sk_max_pacing_rate);
}

// Only the first argument is used, because the others differ between kernel versions.
void cong_control(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];
	struct flow *flow = flow_of(tp);
	u32 segments = tp->delivered - flow->delivered;

	flow->delivered = tp->delivered;
	if (flow->recovering)
		recover(tp);
	else if (segments)
		update_window(tp, flow, segments);
	set_pacing_rate(tp);
}
