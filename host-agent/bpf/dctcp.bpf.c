// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// DCTCP (RFC 8257), for kernels that lack their own. Each function that is not static becomes the
// member of struct tcp_congestion_ops that has its name, and gets its arguments as an array.

#include "kernel.h"

char LICENSE[] __attribute__((section("license"))) = "Dual BSD/GPL";

#define SCALE 20
#define ONE (1u << SCALE)

// Shared with the agent, in units of 1 / ONE.
volatile struct {
	u32 g;
	u32 latest_alpha;
} shared;

struct flow {
	u32 alpha;
	u32 window_end;
	u32 counted_until;
	u32 bytes_acked;
	u32 bytes_marked;
	u32 cut_remainder;
	u32 ce;
	u32 last_rcv_nxt;
};

INLINE struct inet_connection_sock *connection(struct tcp_sock *tp)
{
	return (struct inet_connection_sock *)tp;
}

INLINE struct flow *flow_of(struct tcp_sock *tp)
{
	return (struct flow *)connection(tp)->icsk_ca_priv;
}

INLINE u32 at_least_two(u32 segments)
{
	return segments < 2 ? 2 : segments;
}

void init(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];
	struct flow *flow = flow_of(tp);

	// The peer refused ECN. The new name shows it to the agent, and to `ss`.
	if (!(tp->ecn_flags & (TCP_ECN_CLASSIC | TCP_ECN_ACCURATE))) {
		char reno[] = "reno";

		bpf_setsockopt(tp, SOL_TCP, TCP_CONGESTION, reno, sizeof(reno));
		return;
	}
	flow->alpha = ONE;
	flow->window_end = flow->counted_until = tp->snd_una;
	flow->bytes_acked = flow->bytes_marked = flow->cut_remainder = flow->ce = 0;
	flow->last_rcv_nxt = tp->rcv_nxt;
}

// Section 3.3: once a window, alpha moves toward the part of the bytes that were marked.
void in_ack_event(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];
	struct flow *flow = flow_of(tp);
	u32 bytes = tp->snd_una - flow->counted_until;
	u64 g = shared.g, marked;

	flow->counted_until = tp->snd_una;
	flow->bytes_acked += bytes;
	if (arguments[1] & CA_ACK_ECE)
		flow->bytes_marked += bytes;
	if ((int)(tp->snd_una - flow->window_end) <= 0)
		return;

	marked = ((u64)flow->bytes_marked << SCALE) / flow->bytes_acked;
	flow->alpha = (flow->alpha * (ONE - g) + marked * g) >> SCALE;
	flow->window_end = tp->snd_nxt;
	flow->bytes_acked = flow->bytes_marked = 0;
	shared.latest_alpha = flow->alpha;
}

// Section 3.3: the window loses alpha / 2 of itself. Linux counts it in whole segments, so the
// fraction is carried over. Otherwise a small window would never be cut.
u32 ssthresh(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];
	struct flow *flow = flow_of(tp);
	u64 cut = (u64)tp->snd_cwnd * flow->alpha / 2 + flow->cut_remainder;

	flow->cut_remainder = cut % ONE;
	return at_least_two(tp->snd_cwnd - (cut >> SCALE));
}

// Section 3.5: a loss halves the window, whatever alpha is.
INLINE void react_to_loss(struct tcp_sock *tp)
{
	tp->snd_ssthresh = at_least_two(tp->snd_cwnd / 2);
}

void set_state(u64 *arguments)
{
	if ((u8)arguments[1] == TCP_CA_RECOVERY)
		react_to_loss((void *)arguments[0]);
}

// Section 3.2: each ACK echoes the CE of the segments that it covers, so a change is ACKed at once.
INLINE void echo(struct tcp_sock *tp, u32 ce)
{
	struct flow *flow = flow_of(tp);
	u8 flags;

	if (ce != flow->ce) {
		if (connection(tp)->icsk_ack.pending & ICSK_ACK_TIMER) {
			flags = tp->ecn_flags & ~TCP_ECN_DEMAND_CWR;
			tp->ecn_flags = flags | flow->ce * TCP_ECN_DEMAND_CWR;
			bpf_tcp_send_ack(tp, flow->last_rcv_nxt);
		}
		connection(tp)->icsk_ack.pending |= ICSK_ACK_NOW;
	}
	flow->ce = ce;
	flow->last_rcv_nxt = tp->rcv_nxt;
	flags = tp->ecn_flags & ~TCP_ECN_DEMAND_CWR;
	tp->ecn_flags = flags | ce * TCP_ECN_DEMAND_CWR;
}

void cwnd_event(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];
	u32 event = arguments[1];

	if (event == CA_EVENT_LOSS)
		react_to_loss(tp);
	else if (event == CA_EVENT_ECN_IS_CE || event == CA_EVENT_ECN_NO_CE)
		echo(tp, event == CA_EVENT_ECN_IS_CE);
}

// Section 3.4: the window grows as in RFC 5681, and only while the sender is using it.
void cong_avoid(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];
	u32 acked = arguments[2], window = tp->snd_cwnd;
	int slow_start = window < tp->snd_ssthresh;

	if (!is_cwnd_limited(tp) && !(slow_start && window < 2 * tp->max_packets_out))
		return;
	if (slow_start) {
		u32 room = tp->snd_ssthresh - window, growth = acked < room ? acked : room;

		window += growth;
		acked -= growth;
	}
	acked += tp->snd_cwnd_cnt;
	if (acked >= window) {
		acked = (acked - window) % window;
		window++;
	}
	tp->snd_cwnd_cnt = acked;
	tp->snd_cwnd = window < tp->snd_cwnd_clamp ? window : tp->snd_cwnd_clamp;
}

u32 undo_cwnd(u64 *arguments)
{
	struct tcp_sock *tp = (void *)arguments[0];
	u32 now = tp->snd_cwnd, before = tp->prior_cwnd;

	return now > before ? now : before;
}
