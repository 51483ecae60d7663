// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// The limiters. A packet that has none stays on its way. One that has takes a detour over the
// agent's own veth pair, with its limiter's slot in tc_index:
//
//     interface -> splitter -> pacer -> interface
//       enter     (cuts GSO)   stamp,
//                   split      leave
//
// The pacer's qdisc is fq, which goes by the departure time, or HTB, with a class for each slot.

#include "tc.h"
#include "maps.h"
#include "packet.h"
#include "fragments.h"
#include "ect.h"
#include "listener.h"

char LICENSE[] __attribute__((section("license"))) = "Dual BSD/GPL";

// The most that leaves back to back, beyond one frame. The agent gives HTB the same.
#define BURST (SECOND / 4000)
#define LARGEST_GSO 65536
// A queue that has not moved for so long has lost its packets.
#define STALL (2 * SECOND)
// A packet that has not reached the pacer in this time has been lost.
#define TRANSIT (SECOND / 100)
// How far the remaining fragments of admitted datagrams may overfill a queue: two of the largest.
#define ROOM_FOR_FRAGMENTS (2 * 68 * 1024)
// And how far the first packets of new TCP flows may.
#define ROOM_FOR_FLOWS (16 << 20)

// A departure time cannot be changed while fq holds the packet, and a sender with no window queues
// tens of milliseconds. So its packets wait twice: the second, short wait is at the newest rate.
#define WAITS_TWICE 0x8000
#define SLOT(skb) ((skb)->tc_index & ~WAITS_TWICE)

// Counts a packet against its flow's allowance in a limiter for new flows, unless that is used up.
INLINE int take_allowance(struct __sk_buff *skb, struct packet *packet, u32 slot)
{
	struct limit *limit = at(&limits, slot);
	struct queue *queue = at(&queues, slot);
	struct new_flow *flow, fresh = {};

	// Handshakes, and the ACKs of what this host receives, never wait behind other flows.
	if (!limit || !queue || is_bare_tcp(skb, packet))
		return 0;
	flow = lookup(&allowances, &packet->flow);
	if (!flow) {
		update(&allowances, &packet->flow, &fresh, 0);
		flow = lookup(&allowances, &packet->flow);
	}
	if (!flow || flow->used >= limit->allowance)
		return 0;
	flow->used += skb->len;
	u64 now = monotonic_time();

	lock(&queue->lock);
	if (queue->left >= queue->round_end) {
		queue->new_flows = queue->joined;
		queue->joined = 0;
		queue->round = now;
		queue->round_end = queue->entered + 1;
	}
	packet->is_first_in_round = flow->round != queue->round;
	queue->joined += packet->is_first_in_round;
	flow->round = queue->round;
	unlock(&queue->lock);
	return 1;
}

// The narrowest limiter over a packet. `Limiters::covering` does the same for the simulator.
INLINE u32 *find_slot(struct __sk_buff *skb, struct packet *packet, struct settings *given)
{
	u8 class = given->classes[packet->dscp & 63];
	struct key wider = { .ethertype = packet->flow.ethertype };
	u32 *slot = given->kinds & PER_FLOW ? lookup(&slots, &packet->flow) : 0;

	// Neighbor discovery never waits behind other traffic.
	if (slot || !packet->ip || packet->flow.protocol == ICMPV6)
		return slot;
	__builtin_memcpy(wider.destination, packet->flow.destination, 16);
	wider.class = class | NEW_FLOWS_KEY;
	slot = given->kinds & NEW_FLOWS ? lookup(&slots, &wider) : 0;
	if (slot && take_allowance(skb, packet, *slot))
		return slot;
	wider.class = class;
	slot = given->kinds & PER_DESTINATION ? lookup(&slots, &wider) : 0;
	wider = (struct key){ .class = class };
	return !slot && given->kinds & PER_CLASS ? lookup(&slots, &wider) : slot;
}

// A packet counts against its socket while it waits, which holds its sender back. One that was
// forwarded has no socket, or a tap's, which has no limit.
INLINE int is_forwarded(struct __sk_buff *skb)
{
	struct bpf_sock *socket = skb->sk;

	return !socket || socket->family == AF_UNSPEC;
}

// A veth takes the outer VLAN tag out of a frame's bytes, if the kernel has not done so already.
INLINE u64 untagged_length(struct __sk_buff *skb)
{
	be16 type = 0;

	if (!skb->vlan_present)
		load_bytes(skb, 12, &type, 2);
	return skb->len - (type == BIG(VLAN) || type == BIG(S_VLAN) ? 4 : 0);
}

INLINE u64 minus(u64 whole, u64 part)
{
	return whole > part ? whole - part : 0;
}

// Whether a packet may join a queue. The first fragment to come decides for its whole datagram.
INLINE int admit(struct __sk_buff *skb, struct packet *packet, struct limit *limit,
		 struct queue *queue, struct datagram *datagram, u64 now)
{
	u64 bytes = untagged_length(skb), most = limit->max_backlog;
	u64 most_forwarded = is_forwarded(skb) ? limit->max_forwarded : -1;
	u8 decided = datagram->is_kept;

	if (decided == NO)
		return 0;
	if (decided == YES) {
		most += ROOM_FOR_FRAGMENTS;
		most_forwarded = -1;
	}
	// Linux aborts a connection that its own host refuses for some seconds on end, as it would
	// while other flows keep a shared queue full.
	if (packet->is_first_in_round && packet->flow.protocol == TCP)
		most += ROOM_FOR_FLOWS;
	lock(&queue->lock);
	if (queue->entered <= queue->left || now > queue->moved_at + STALL) {
		queue->entered = queue->left;
		queue->forwarded = 0;
		queue->moved_at = now;
	}
	if (now > queue->admitted_at + TRANSIT)
		queue->arriving = 0;
	int fits = queue->entered - queue->left + queue->arriving < most &&
		   queue->forwarded + queue->arriving < most_forwarded;
	if (fits) {
		queue->arriving += bytes;
		queue->admitted_at = now;
	}
	unlock(&queue->lock);
	datagram->is_kept = fits ? YES : NO;
	return fits;
}

// On the interface's egress.
PROGRAM int quench_enter(struct __sk_buff *skb)
{
	struct settings *given = at(&settings, 0);
	struct tally *counted = at(&tally, 0);
	struct packet packet = {};
	struct datagram whole = {};

	if (!given || !counted)
		return NEXT;
	if (counted->egress_ran != given->lease)
		counted->egress_ran = given->lease;
	if (!(given->kinds | given->dcqcn) || skb->ingress_ifindex == given->splitter)
		return NEXT;
	read_packet(skb, &packet);
	u32 *found = find_slot(skb, &packet, given), slot = found ? *found : 0;
	int lacks_ect = !packet.ecn && !packet.to_group && is_dcqcn(&packet, given);
	if (!slot && !lacks_ect)
		return NEXT;
	u64 now = monotonic_time();
	if (now > given->lease)
		return NEXT;
	struct datagram *datagram = find_datagram(skb, &packet) ?: &whole;
	if (lacks_ect)
		make_ecn_capable(skb, &packet, datagram);

	struct limit *limit = at(&limits, slot);
	struct queue *queue = at(&queues, slot);
	if (!slot || !limit || !queue)
		return NEXT;
	// A local sender learns of a drop here at once. TCP keeps the segment, and sends it later.
	if (!admit(skb, &packet, limit, queue, datagram, now)) {
		__sync_fetch_and_add(&counted->refused, 1);
		return DROP;
	}
	int splits = limit->bytes_per_second < LARGEST_GSO * (SECOND / BURST);

	queue->priority = skb->priority;
	skb->tc_index = slot | (given->htb || packet.flow.protocol == TCP ? 0 : WAITS_TWICE);
	return redirect(splits ? given->splitter : given->pacer, 0);
}

// On the pacer's ingress, where the splitter's frames arrive.
PROGRAM int quench_split(struct __sk_buff *skb)
{
	return redirect(skb->ifindex, 0);
}

// On the pacer's egress.
PROGRAM int quench_stamp(struct __sk_buff *skb)
{
	struct settings *given = at(&settings, 0);
	struct limit *limit = at(&limits, SLOT(skb));
	struct queue *queue = at(&queues, SLOT(skb));

	if (!given || !limit || !queue || !SLOT(skb))
		return DROP;
	// Bytes are counted here, where GSO packets are split already. The kernel's own estimate of
	// their frames is too low for a tunnel's.
	if (skb->ingress_ifindex != given->splitter) {
		u64 bytes = untagged_length(skb), forwarded = is_forwarded(skb) ? bytes : 0;

		lock(&queue->lock);
		queue->arriving = minus(queue->arriving, bytes);
		queue->entered += bytes;
		queue->forwarded += forwarded;
		unlock(&queue->lock);
	}
	if (given->htb) {
		skb->priority = given->htb | SLOT(skb);
		return NEXT;
	}
	u64 now = monotonic_time(), own = skb->tstamp, departure;
	u64 takes = skb->wire_len * SECOND / limit->bytes_per_second;
	u64 *free_at = skb->tc_index & WAITS_TWICE ? &queue->free_at[1] : &queue->free_at[0];

	lock(&queue->lock);
	departure = *free_at > now - BURST ? *free_at : now - BURST;
	*free_at = departure + takes;
	unlock(&queue->lock);
	// TCP's own pacing holds too. A time that is far off is by another clock.
	skb->tstamp = own > departure && own < now + SECOND ? own : departure;
	return NEXT;
}

// On the splitter's ingress, where the pacer's frames arrive.
PROGRAM int quench_leave(struct __sk_buff *skb)
{
	struct settings *given = at(&settings, 0);
	struct limit *limit = at(&limits, SLOT(skb));
	struct queue *queue = at(&queues, SLOT(skb));
	struct report ended = { CYCLE_ENDED, .slot = SLOT(skb) };

	if (!given || !limit || !queue)
		return DROP;
	if (skb->tc_index & WAITS_TWICE) {
		skb->tc_index = SLOT(skb);
		return redirect(given->pacer, 0);
	}
	u64 now = monotonic_time(), cycle_end = limit->cycle_end;
	u64 forwarded = is_forwarded(skb) ? skb->len : 0;

	lock(&queue->lock);
	queue->left += skb->len;
	queue->forwarded = minus(queue->forwarded, forwarded);
	queue->moved_at = now;
	int tells = queue->left >= cycle_end && queue->told_of != cycle_end;
	queue->told_of = tells ? cycle_end : queue->told_of;
	unlock(&queue->lock);
	if (tells)
		ring_output(&reports, &ended, __builtin_offsetof(struct report, frame), 0);
	// A veth forgets the priority, by which the interface may choose a queue.
	skb->priority = queue->priority;
	skb->tc_index = 0;
	return redirect(given->interface, 0);
}
