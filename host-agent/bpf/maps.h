// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// The maps that the data path shares with the agent. src/datapath/maps.rs mirrors these structs.

#define SECOND 1000000000ull

// Identifies the traffic of one limiter. The fields that its scope does not match on are 0.
struct key {
	u32 source[4], destination[4];
	be16 ports[2], ethertype;
	u8 protocol, class;
};

enum { PER_FLOW = 1, PER_DESTINATION = 2, PER_CLASS = 4, NEW_FLOWS = 8 };
// This bit of `class` marks a key that matches the new flows to a destination.
#define NEW_FLOWS_KEY 0x80

struct settings {
	// The agent keeps moving this time forward. Once it has passed, the programs on the
	// interface let everything through, so a dead agent limits nothing.
	u64 lease_end;
	// Bit n is set if DSCP n uses DCQCN.
	u64 dcqcn_dscps;
	// For each DSCP, the minimum time in nanoseconds between two notifications about one flow.
	u32 dcqcn_intervals[64];
	// For each DSCP, the `class` of its keys.
	u8 classes[64];
	// The kinds of key that `slots` currently holds, so that lookups of other kinds can be
	// skipped.
	u32 key_kinds;
	// The indexes of the agent's interface and of the two ends of the veth pair.
	u32 interface, splitter, pacer;
	// The handle of the pacer's HTB qdisc, or 0 if the pacer uses fq.
	u32 htb;
	// The host's address: the interface's, or that of its bridge.
	be16 mac[3], padding[3];
};

// The part of a limiter that the agent writes.
struct limit {
	u64 bytes_per_second, max_backlog, max_forwarded;
	// The data path sends CYCLE_ENDED when the queue's `dequeued` reaches this many bytes.
	u64 cycle_end;
	// A flow stops counting as new once it has sent this many bytes since its latest
	// notification.
	u64 allowance;
};

// The part of a limiter that the data path writes.
struct queue {
	struct bpf_spin_lock lock;
	u32 priority;
	// The total bytes in and out, when the queue last made progress, and the last `cycle_end`
	// reported.
	u64 enqueued, dequeued, progress_at, reported_end;
	// The earliest departure time of the next packet: [1] for a first pass, and [0] for a last
	// one.
	u64 next_departure[2];
	// The queued bytes of forwarded packets.
	u64 forwarded;
	// The admitted bytes that have not reached the pacer yet, and when the latest were
	// admitted.
	u64 in_transit, admitted_at;
	// A round ends once all the bytes that were queued at its start have left. `round` is the
	// time at which it began, which also identifies it.
	u64 round, round_end;
	// The number of new flows that have joined in this round, and in the previous one.
	u32 joined, new_flows;
};

// A flow in a limiter for new flows.
struct new_flow {
	// The bytes of its allowance that the flow has used, and the round in which it last joined
	// the queue.
	u64 used, round;
};

struct counters {
	u64 refused_packets, dropped_reports;
	// Each program on the interface copies `lease_end` here, which shows the agent that it has
	// run.
	u64 egress_heartbeat, ingress_heartbeat;
	struct {
		u64 period, reports;
	} budget[2];
};

enum { NOTIFICATION, MARKED, CYCLE_ENDED };

// A message to the agent. A CYCLE_ENDED report stops before `frame`.
struct report {
	u8 kind, length;
	unsigned short slot;
	be16 tag[2];
	u8 frame[160];
};

// The agent sets the sizes of `slots`, `limits` and `queues` when it loads the object.
MAP(settings, ARRAY, 1, u32, struct settings);
MAP(tally, ARRAY, 1, u32, struct counters);
MAP(slots, HASH, 1, struct key, u32);
MAP(limits, ARRAY, 1, u32, struct limit);
MAP(queues, ARRAY, 1, u32, struct queue);
MAP(allowances, LRU_HASH, 16384, struct key, struct new_flow);
// For each flow that arrives with CE, the time at which it may be reported again.
MAP(quiet_until, LRU_HASH, 16384, struct key, u64);

struct {
	int (*type)[RINGBUF], (*max_entries)[1 << 20];
} reports __attribute__((section(".maps"), used));

INLINE void *array_lookup(void *array, u32 index)
{
	return bpf_map_lookup_elem(array, &index);
}
