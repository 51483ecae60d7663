// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// Hands the agent the notifications that arrive, and the marked packets that call for one.

enum { QCN_PORT = 8935, DCQCN_PORT = 8936 };
enum { CE = 3 };

// Of each kind. It bounds what a flood costs the agent.
#define REPORTS_A_PERIOD 500
#define PERIOD (SECOND / 100)

INLINE void report(struct __sk_buff *skb, u8 kind, u64 now)
{
	struct tally *counted = at(&tally, 0);
	struct report report = { kind };
	u64 length = skb->len;

	if (!counted)
		return;
	if (counted->budget[kind].period != now / PERIOD) {
		counted->budget[kind].period = now / PERIOD;
		counted->budget[kind].reports = 0;
	}
	if (skb->vlan_present) {
		report.tag[0] = skb->vlan_proto;
		report.tag[1] = BIG(skb->vlan_tci);
	}
	length = length < sizeof(report.frame) ? length : sizeof(report.frame);
	// The verifier must see this very register being bounded.
	asm volatile("" : "+r"(length));
	report.length = length;
	if (counted->budget[kind].reports++ >= REPORTS_A_PERIOD || length < 14 ||
	    length > sizeof(report.frame) || load_bytes(skb, 0, report.frame, length) ||
	    ring_output(&reports, &report, sizeof(report), 0))
		__sync_fetch_and_add(&counted->shed, 1);
}

INLINE int is_notification(struct key *flow)
{
	be16 port = flow->ports[0];

	if (flow->protocol != UDP)
		return flow->ethertype == BIG(QCN);
	return port == flow->ports[1] && (port == BIG(QCN_PORT) || port == BIG(DCQCN_PORT));
}

// On a bridge's port, the kernel takes a frame for the bridge to be another host's.
INLINE int is_for_host(struct __sk_buff *skb, struct settings *given)
{
	be16 to[3] = {};

	load_bytes(skb, 0, to, sizeof(to));
	return skb->pkt_type == PACKET_HOST ||
	       (to[0] == given->mac[0] && to[1] == given->mac[1] && to[2] == given->mac[2]);
}

// On the interface's ingress.
PROGRAM int quench_listen(struct __sk_buff *skb)
{
	struct settings *given = at(&settings, 0);
	struct tally *counted = at(&tally, 0);
	struct packet packet = {};
	int notifies;
	u64 now, *until;

	if (!given || !counted)
		return NEXT;
	if (counted->ingress_ran != given->lease)
		counted->ingress_ran = given->lease;
	read_packet(skb, &packet);
	notifies = is_notification(&packet.flow);
	if (!notifies && !(packet.ecn == CE && !packet.to_group && is_dcqcn(&packet, given)))
		return NEXT;
	now = monotonic_time();
	if (now > given->lease)
		return NEXT;
	if (notifies) {
		report(skb, NOTIFICATION, now);
		// The host would answer a UDP one with an ICMP error.
		return is_for_host(skb, given) ? DROP : NEXT;
	}
	until = lookup(&quiet_until, &packet.flow);
	if (!until || now >= *until) {
		u64 next = now + given->interval[packet.dscp & 63];

		update(&quiet_until, &packet.flow, &next, 0);
		report(skb, MARKED, now);
	}
	return NEXT;
}
