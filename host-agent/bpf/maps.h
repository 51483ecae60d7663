// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// What the data path shares with the agent. src/datapath/maps.rs has the same structs.

#define SECOND 1000000000ull

// The traffic of one limiter. What its scope leaves out is 0.
struct key {
	u32 source[4], destination[4];
	be16 ports[2], ethertype;
	u8 protocol, class;
};

enum { PER_FLOW = 1, PER_DESTINATION = 2, PER_CLASS = 4 };

struct settings {
	// The agent renews this. Past it, the programs on the interface let everything through.
	u64 lease;
	// Bit n stands for DSCP n.
	u64 dcqcn;
	u32 interval[64];
	u8 classes[64];
	// The scopes that have a limiter now.
	u32 scopes;
	u32 interface, splitter, pacer;
	// The pacer's HTB, or 0 if it has fq.
	u32 htb, padding;
};

// The agent's half of a limiter.
struct limit {
	u64 bytes_per_second, max_backlog;
	// The agent is to be told once so many bytes have left.
	u64 cycle_end;
};

// The kernel's half.
struct queue {
	struct bpf_spin_lock lock;
	u32 priority;
	u64 entered, left, moved_at, told_of;
	u64 free_at[2];
};

struct tally {
	u64 refused, shed;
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
// When each flow that arrives marked may be reported again.
MAP(quiet_until, LRU_HASH, 16384, struct key, u64);

struct {
	int (*type)[RING], (*max_entries)[1 << 20];
} reports __attribute__((section(".maps"), used));

INLINE void *at(void *array, u32 index)
{
	return lookup(array, &index);
}
