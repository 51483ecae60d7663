// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// What the data path shares with the agent. src/datapath/maps.rs has the same structs.

#define SECOND 1000000000ull

// The traffic of one limiter. What its scope leaves out is 0.
struct key {
	u32 source[4], destination[4];
	be16 ports[2], ethertype;
	u8 protocol, class;
};

enum { PER_FLOW = 1, PER_DESTINATION = 2, PER_CLASS = 4, NEW_FLOWS = 8 };
// It is set in the class of a key that stands for the new flows to a destination.
#define NEW_FLOWS_KEY 0x80

struct settings {
	// The agent renews this. Past it, the programs on the interface let everything through.
	u64 lease;
	// Bit n stands for DSCP n.
	u64 dcqcn;
	u32 interval[64];
	u8 classes[64];
	// The kinds of key that `slots` has now.
	u32 kinds;
	u32 interface, splitter, pacer;
	// The pacer's HTB, or 0 if it has fq.
	u32 htb;
	// The host's address: the interface's, or that of its bridge.
	be16 mac[3], padding[3];
};

// The agent's half of a limiter.
struct limit {
	u64 bytes_per_second, max_backlog, max_forwarded;
	// The agent is to be told once so many bytes have left.
	u64 cycle_end;
	// A flow that has sent so much since its latest notification is no longer new.
	u64 allowance;
};

// The kernel's half.
struct queue {
	struct bpf_spin_lock lock;
	u32 priority;
	u64 entered, left, moved_at, told_of;
	u64 free_at[2];
	// The bytes that wait and have no socket.
	u64 forwarded;
	// The bytes that are on their way to the pacer, and when the latest were admitted.
	u64 arriving, admitted_at;
	// A round ends once all that waited at its start has left. The time at which it began names it.
	u64 round, round_end;
	// The new flows that have joined in this round, and in the one before.
	u32 joined, new_flows;
};

// A flow in a limiter for new flows.
struct new_flow {
	// How much of its allowance it has used, and the round in which it last joined the queue.
	u64 used, round;
};

struct tally {
	u64 refused, shed;
	// The lease under which each program on the interface last ran.
	u64 egress_ran, ingress_ran;
	struct {
		u64 period, reports;
	} budget[2];
};

enum { NOTIFICATION, MARKED, CYCLE_ENDED };

// A report of a cycle ends before the frame.
struct report {
	u8 kind, length;
	unsigned short slot;
	be16 tag[2];
	u8 frame[160];
};

// The agent sets the sizes that are 1 here, but for the first two.
MAP(settings, ARRAY, 1, u32, struct settings);
MAP(tally, ARRAY, 1, u32, struct tally);
MAP(slots, HASH, 1, struct key, u32);
MAP(limits, ARRAY, 1, u32, struct limit);
MAP(queues, ARRAY, 1, u32, struct queue);
MAP(allowances, LRU_HASH, 16384, struct key, struct new_flow);
// When each flow that arrives marked may be reported again.
MAP(quiet_until, LRU_HASH, 16384, struct key, u64);

struct {
	int (*type)[RING], (*max_entries)[1 << 20];
} reports __attribute__((section(".maps"), used));

INLINE void *at(void *array, u32 index)
{
	return lookup(array, &index);
}
