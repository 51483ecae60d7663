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
#include "listener.h"

char LICENSE[] __attribute__((section("license"))) = "Dual BSD/GPL";

// The most that leaves back to back, beyond one frame. The agent gives HTB the same.
#define BURST (SECOND / 4000)
#define LARGEST_GSO 65536
// A queue that has not moved for so long has lost its packets.
#define STALL (2 * SECOND)

// A departure time cannot be changed while fq holds the packet, and a sender with no window queues
// tens of milliseconds. So its packets wait twice: the second, short wait is at the newest rate.
#define WAITS_TWICE 0x8000
#define SLOT(skb) ((skb)->tc_index & ~WAITS_TWICE)

INLINE u32 *find_slot(struct packet *packet, struct settings *given)
{
	struct key wider = { .class = given->classes[packet->dscp & 63] };
	u32 *slot = given->scopes & PER_FLOW ? lookup(&slots, &packet->flow) : 0;

	// Neighbor discovery never waits behind other traffic.
	if (slot || !packet->ip || packet->flow.protocol == ICMPV6)
		return slot;
	if (given->scopes & PER_DESTINATION) {
		struct key destination = wider;

		destination.ethertype = packet->flow.ethertype;
		__builtin_memcpy(destination.destination, packet->flow.destination, 16);
		slot = lookup(&slots, &destination);
	}
	return !slot && given->scopes & PER_CLASS ? lookup(&slots, &wider) : slot;
}

// On the interface's egress.
PROGRAM int quench_enter(struct __sk_buff *skb)
{
	struct settings *given = at(&settings, 0);
	struct packet packet = {};

	if (!given || !(given->scopes | given->dcqcn) || skb->ingress_ifindex == given->splitter)
		return NEXT;
	read_packet(skb, &packet);
	u32 *found = find_slot(&packet, given), slot = found ? *found : 0;
	int lacks_ect = !packet.ecn && !packet.to_group && is_dcqcn(&packet, given);
	if (!slot && !lacks_ect)
		return NEXT;
	u64 now = monotonic_time();
	if (now > given->lease)
		return NEXT;
	if (lacks_ect)
		set_ect(skb, &packet);

	struct limit *limit = at(&limits, slot);
	struct queue *queue = at(&queues, slot);
	struct tally *counted = at(&tally, 0);
	if (!slot || !limit || !queue || !counted)
		return NEXT;
	int splits = limit->bytes_per_second < LARGEST_GSO * (SECOND / BURST);
	u32 whole = skb->len, in_frames = skb->wire_len, bytes = splits ? in_frames : whole;
	u32 segments = skb->gso_segs;

	// The veth takes the outer tag out of each frame, so those bytes never leave the queue.
	if (packet.has_tag && !skb->vlan_present)
		bytes -= 4 * (splits && segments ? segments : 1);
	lock(&queue->lock);
	if (queue->entered <= queue->left || now > queue->moved_at + STALL) {
		queue->entered = queue->left;
		queue->moved_at = now;
	}
	int fits = queue->entered - queue->left < limit->max_backlog;
	queue->entered += fits ? bytes : 0;
	unlock(&queue->lock);
	// The sender learns of a drop here at once. TCP keeps the segment, and sends it later.
	if (!fits) {
		__sync_fetch_and_add(&counted->refused, 1);
		return DROP;
	}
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

	lock(&queue->lock);
	queue->left += skb->len;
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
