// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// Reports to the agent the notifications that arrive, and the CE-marked packets that it must answer
// with a DCQCN notification.

enum { QCN_PORT = 8935, DCQCN_PORT = 8936 };
enum { CE = 3 };

// The limit applies to each kind of report. It bounds the agent's work during a flood.
#define MAX_REPORTS_PER_PERIOD 500
#define PERIOD (SECOND / 100)

INLINE void report(struct __sk_buff *skb, u8 kind, u64 now)
{
	struct counters *counters = array_lookup(&tally, 0);
	struct report report = { kind };
	u64 length = skb->len;

	if (!counters)
		return;
	if (counters->budget[kind].period != now / PERIOD) {
		counters->budget[kind].period = now / PERIOD;
		counters->budget[kind].reports = 0;
	}
	if (skb->vlan_present) {
		report.tag[0] = skb->vlan_proto;
		report.tag[1] = htons(skb->vlan_tci);
	}
	length = length < sizeof(report.frame) ? length : sizeof(report.frame);
	// This barrier makes the compiler check and pass the same register, as the verifier
	// requires.
	asm volatile("" : "+r"(length));
	report.length = length;
	if (counters->budget[kind].reports++ >= MAX_REPORTS_PER_PERIOD || length < 14 ||
	    length > sizeof(report.frame) || bpf_skb_load_bytes(skb, 0, report.frame, length) ||
	    bpf_ringbuf_output(&reports, &report, sizeof(report), 0))
		__sync_fetch_and_add(&counters->dropped_reports, 1);
}

INLINE int is_notification(struct key *flow)
{
	be16 port = flow->ports[0];

	if (flow->protocol != UDP)
		return flow->ethertype == htons(QCN);
	return port == flow->ports[1] && (port == htons(QCN_PORT) || port == htons(DCQCN_PORT));
}

// On a bridge's port, the kernel classifies a frame for the bridge as another host's, so the
// destination address is compared too.
INLINE int is_for_host(struct __sk_buff *skb, struct settings *config)
{
	be16 to[3] = {};

	bpf_skb_load_bytes(skb, 0, to, sizeof(to));
	return skb->pkt_type == PACKET_HOST ||
	       (to[0] == config->mac[0] && to[1] == config->mac[1] && to[2] == config->mac[2]);
}

// Runs on the interface's ingress.
PROGRAM int quench_listen(struct __sk_buff *skb)
{
	struct settings *config = array_lookup(&settings, 0);
	struct counters *counters = array_lookup(&tally, 0);
	struct packet packet = {};
	int notifies;
	u64 now, *until;

	if (!config || !counters)
		return TC_ACT_UNSPEC;
	if (counters->ingress_heartbeat != config->lease_end)
		counters->ingress_heartbeat = config->lease_end;
	read_packet(skb, &packet);
	notifies = is_notification(&packet.flow);
	if (!notifies && !(packet.ecn == CE && !packet.is_multicast && is_dcqcn(&packet, config)))
		return TC_ACT_UNSPEC;
	now = bpf_ktime_get_ns();
	if (now > config->lease_end)
		return TC_ACT_UNSPEC;
	if (notifies) {
		report(skb, NOTIFICATION, now);
		// Drop the notification, or else the host would answer one in UDP with an ICMP
		// error.
		return is_for_host(skb, config) ? TC_ACT_SHOT : TC_ACT_UNSPEC;
	}
	until = bpf_map_lookup_elem(&quiet_until, &packet.flow);
	if (!until || now >= *until) {
		u64 next = now + config->dcqcn_intervals[packet.dscp & 63];

		bpf_map_update_elem(&quiet_until, &packet.flow, &next, 0);
		report(skb, MARKED, now);
	}
	return TC_ACT_UNSPEC;
}
