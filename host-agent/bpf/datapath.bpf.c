// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// The rate limiters' tc programs. A packet without a limiter passes untouched. A packet with one is
// redirected through the agent's own veth pair, whose ends are the splitter and the pacer. It
// carries its limiter's slot number in tc_index:
//
//     interface -> splitter -> pacer -> interface
//       enter     (cuts GSO)   stamp,
//                   split      leave
//
// The pacer's qdisc is either fq, which releases each packet at its departure time, or HTB, which
// has a class for each slot.

#include "tc.h"
#include "maps.h"
#include "packet.h"
#include "fragments.h"
#include "ect.h"
#include "listener.h"

char LICENSE[] __attribute__((section("license"))) = "Dual BSD/GPL";

// A limiter may send for this long back to back, plus one frame. The agent gives HTB the same
// burst.
#define BURST (SECOND / 4000)
#define MAX_GSO_BYTES 65536
// If nothing has left a queue for this long, its packets are assumed lost and its backlog is reset.
#define STALL_TIMEOUT (2 * SECOND)
// An admitted packet that has not reached the pacer within this time is assumed lost.
#define TRANSIT_TIMEOUT (SECOND / 100)
// The bytes by which the remaining fragments of admitted datagrams may exceed a queue's limit. This
// is enough for two datagrams of the largest size.
#define FRAGMENT_HEADROOM (2 * 68 * 1024)
// The bytes by which the first packets of new TCP flows may exceed a queue's limit.
#define NEW_FLOW_HEADROOM (16 << 20)

// A departure time cannot be changed while fq holds the packet, and a sender without a congestion
// window queues tens of milliseconds of traffic. Its packets therefore pass through fq twice, and
// the second, short wait uses the latest rate. This bit of tc_index marks the first of the two
// passes.
#define FIRST_PASS 0x8000
#define SLOT(skb) ((skb)->tc_index & ~FIRST_PASS)

// Charges a packet to its flow's allowance in a limiter for new flows. Returns 0 if the packet does
// not belong in that limiter, for example because the allowance is used up.
INLINE int take_allowance(struct __sk_buff *skb, struct packet *packet, u32 slot)
{
	struct limit *limit = array_lookup(&limits, slot);
	struct queue *queue = array_lookup(&queues, slot);
	struct new_flow *flow, fresh = {};

	// Handshakes, and the ACKs of what this host receives, never wait behind other flows.
	if (!limit || !queue || is_empty_tcp_segment(skb, packet))
		return 0;
	flow = bpf_map_lookup_elem(&allowances, &packet->flow);
	if (!flow) {
		bpf_map_update_elem(&allowances, &packet->flow, &fresh, 0);
		flow = bpf_map_lookup_elem(&allowances, &packet->flow);
	}
	if (!flow || flow->used >= limit->allowance)
		return 0;
	flow->used += skb->len;
	u64 now = bpf_ktime_get_ns();

	bpf_spin_lock(&queue->lock);
	if (queue->dequeued >= queue->round_end) {
		queue->new_flows = queue->joined;
		queue->joined = 0;
		queue->round = now;
		queue->round_end = queue->enqueued + 1;
	}
	packet->is_first_in_round = flow->round != queue->round;
	queue->joined += packet->is_first_in_round;
	flow->round = queue->round;
	bpf_spin_unlock(&queue->lock);
	return 1;
}

// Returns the slot of the most specific limiter that matches a packet, or NULL. The crate
// quench-limiter makes the same choice for the simulator.
INLINE u32 *find_slot(struct __sk_buff *skb, struct packet *packet, struct settings *config)
{
	u8 class = config->classes[packet->dscp & 63];
	struct key wider = { .ethertype = packet->flow.ethertype };
	u32 *slot = config->key_kinds & PER_FLOW ? bpf_map_lookup_elem(&slots, &packet->flow) : 0;

	// Neighbor discovery never waits behind other traffic.
	if (slot || !packet->ip || packet->flow.protocol == ICMPV6)
		return slot;
	__builtin_memcpy(wider.destination, packet->flow.destination, 16);
	wider.class = class | NEW_FLOWS_KEY;
	slot = config->key_kinds & NEW_FLOWS ? bpf_map_lookup_elem(&slots, &wider) : 0;
	if (slot && take_allowance(skb, packet, *slot))
		return slot;
	wider.class = class;
	slot = config->key_kinds & PER_DESTINATION ? bpf_map_lookup_elem(&slots, &wider) : 0;
	wider = (struct key){ .class = class };
	return !slot && config->key_kinds & PER_CLASS ? bpf_map_lookup_elem(&slots, &wider) : slot;
}

// A queued packet is charged to its socket's send buffer, which slows a local sender down. A
// forwarded packet gives no such backpressure: it has no socket, or a tap's socket, which has no
// limit.
INLINE int is_forwarded(struct __sk_buff *skb)
{
	struct bpf_sock *socket = skb->sk;

	return !socket || socket->family == AF_UNSPEC;
}

// The length that the frame will have on the veth, which strips the outer VLAN tag unless the
// kernel has already done so.
INLINE u64 untagged_length(struct __sk_buff *skb)
{
	be16 type = 0;

	if (!skb->vlan_present)
		bpf_skb_load_bytes(skb, 12, &type, 2);
	return skb->len - (type == htons(VLAN) || type == htons(S_VLAN) ? 4 : 0);
}

INLINE u64 saturating_sub(u64 whole, u64 part)
{
	return whole > part ? whole - part : 0;
}

// Whether a packet may join a queue. All fragments of a datagram get the verdict of the first one
// to arrive.
INLINE int admit(struct __sk_buff *skb, struct packet *packet, struct limit *limit,
		 struct queue *queue, struct datagram *datagram, u64 now)
{
	u64 bytes = untagged_length(skb), max_backlog = limit->max_backlog;
	u64 max_forwarded = is_forwarded(skb) ? limit->max_forwarded : -1;
	u8 decided = datagram->is_admitted;

	if (decided == NO)
		return 0;
	if (decided == YES) {
		max_backlog += FRAGMENT_HEADROOM;
		max_forwarded = -1;
	}
	// Linux aborts a connection whose packets the local host drops for several seconds in a
	// row. That would happen to a new flow while other flows keep a shared queue full.
	if (packet->is_first_in_round && packet->flow.protocol == TCP)
		max_backlog += NEW_FLOW_HEADROOM;
	bpf_spin_lock(&queue->lock);
	if (queue->enqueued <= queue->dequeued || now > queue->progress_at + STALL_TIMEOUT) {
		queue->enqueued = queue->dequeued;
		queue->forwarded = 0;
		queue->progress_at = now;
	}
	if (now > queue->admitted_at + TRANSIT_TIMEOUT)
		queue->in_transit = 0;
	int fits = queue->enqueued - queue->dequeued + queue->in_transit < max_backlog &&
		   queue->forwarded + queue->in_transit < max_forwarded;
	if (fits) {
		queue->in_transit += bytes;
		queue->admitted_at = now;
	}
	bpf_spin_unlock(&queue->lock);
	datagram->is_admitted = fits ? YES : NO;
	return fits;
}

// Runs on the interface's egress. It sets ECT for DCQCN, and redirects limited packets to the veth.
PROGRAM int quench_enter(struct __sk_buff *skb)
{
	struct settings *config = array_lookup(&settings, 0);
	struct counters *counters = array_lookup(&tally, 0);
	struct packet packet = {};
	struct datagram whole = {};

	if (!config || !counters)
		return TC_ACT_UNSPEC;
	if (counters->egress_heartbeat != config->lease_end)
		counters->egress_heartbeat = config->lease_end;
	if (!(config->key_kinds | config->dcqcn_dscps) || skb->ingress_ifindex == config->splitter)
		return TC_ACT_UNSPEC;
	read_packet(skb, &packet);
	u32 *found = find_slot(skb, &packet, config), slot = found ? *found : 0;
	int lacks_ect = !packet.ecn && !packet.is_multicast && is_dcqcn(&packet, config);
	if (!slot && !lacks_ect)
		return TC_ACT_UNSPEC;
	u64 now = bpf_ktime_get_ns();
	if (now > config->lease_end)
		return TC_ACT_UNSPEC;
	struct datagram *datagram = find_datagram(skb, &packet) ?: &whole;
	if (lacks_ect)
		make_ecn_capable(skb, &packet, datagram);

	struct limit *limit = array_lookup(&limits, slot);
	struct queue *queue = array_lookup(&queues, slot);
	if (!slot || !limit || !queue)
		return TC_ACT_UNSPEC;
	// A local sender learns of a drop here at once, so TCP keeps the segment and sends it
	// later.
	if (!admit(skb, &packet, limit, queue, datagram, now)) {
		__sync_fetch_and_add(&counters->refused_packets, 1);
		return TC_ACT_SHOT;
	}
	// At a low rate a GSO packet would be longer than a burst, so the splitter segments it.
	int splits = limit->bytes_per_second < MAX_GSO_BYTES * (SECOND / BURST);

	queue->priority = skb->priority;
	skb->tc_index = slot | (config->htb || packet.flow.protocol == TCP ? 0 : FIRST_PASS);
	return bpf_redirect(splits ? config->splitter : config->pacer, 0);
}

// Runs on the pacer's ingress, where the splitter's frames arrive, and passes them to its egress.
PROGRAM int quench_split(struct __sk_buff *skb)
{
	return bpf_redirect(skb->ifindex, 0);
}

// Runs on the pacer's egress. It gives each packet its HTB class or its departure time.
PROGRAM int quench_stamp(struct __sk_buff *skb)
{
	struct settings *config = array_lookup(&settings, 0);
	struct limit *limit = array_lookup(&limits, SLOT(skb));
	struct queue *queue = array_lookup(&queues, SLOT(skb));

	if (!config || !limit || !queue || !SLOT(skb))
		return TC_ACT_SHOT;
	// Bytes are counted here, after GSO packets have been segmented, because the kernel's
	// estimate of a GSO packet's size on the wire is too low for tunnels.
	if (skb->ingress_ifindex != config->splitter) {
		u64 bytes = untagged_length(skb), forwarded = is_forwarded(skb) ? bytes : 0;

		bpf_spin_lock(&queue->lock);
		queue->in_transit = saturating_sub(queue->in_transit, bytes);
		queue->enqueued += bytes;
		queue->forwarded += forwarded;
		bpf_spin_unlock(&queue->lock);
	}
	if (config->htb) {
		skb->priority = config->htb | SLOT(skb);
		return TC_ACT_UNSPEC;
	}
	u64 now = bpf_ktime_get_ns(), requested = skb->tstamp, departure;
	u64 duration = skb->wire_len * SECOND / limit->bytes_per_second;
	u64 *next_departure =
		skb->tc_index & FIRST_PASS ? &queue->next_departure[1] : &queue->next_departure[0];

	bpf_spin_lock(&queue->lock);
	departure = *next_departure > now - BURST ? *next_departure : now - BURST;
	*next_departure = departure + duration;
	bpf_spin_unlock(&queue->lock);
	// A later departure time from TCP's own pacing is kept. A timestamp that is far in the
	// future comes from another clock, and is ignored.
	skb->tstamp = requested > departure && requested < now + SECOND ? requested : departure;
	return TC_ACT_UNSPEC;
}

// Runs on the splitter's ingress, where paced frames arrive. It counts them, reports the end of a
// byte cycle, and sends them back to the interface.
PROGRAM int quench_leave(struct __sk_buff *skb)
{
	struct settings *config = array_lookup(&settings, 0);
	struct limit *limit = array_lookup(&limits, SLOT(skb));
	struct queue *queue = array_lookup(&queues, SLOT(skb));
	struct report ended = { CYCLE_ENDED, .slot = SLOT(skb) };

	if (!config || !limit || !queue)
		return TC_ACT_SHOT;
	if (skb->tc_index & FIRST_PASS) {
		skb->tc_index = SLOT(skb);
		return bpf_redirect(config->pacer, 0);
	}
	u64 now = bpf_ktime_get_ns(), cycle_end = limit->cycle_end;
	u64 forwarded = is_forwarded(skb) ? skb->len : 0;

	bpf_spin_lock(&queue->lock);
	queue->dequeued += skb->len;
	queue->forwarded = saturating_sub(queue->forwarded, forwarded);
	queue->progress_at = now;
	int should_report = queue->dequeued >= cycle_end && queue->reported_end != cycle_end;
	queue->reported_end = should_report ? cycle_end : queue->reported_end;
	bpf_spin_unlock(&queue->lock);
	if (should_report)
		bpf_ringbuf_output(&reports, &ended, __builtin_offsetof(struct report, frame), 0);
	// A veth clears the priority, which the interface may need in order to choose a queue.
	skb->priority = queue->priority;
	skb->tc_index = 0;
	return bpf_redirect(config->interface, 0);
}
