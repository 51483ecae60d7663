// The groups into which protection.p4 divides a queue's packets.

#ifndef QUENCH_GROUPS_P4
#define QUENCH_GROUPS_P4

// A responsive group has the id of its first class, which is at most 64. The unresponsive group of
// queue N has the id 127 - N. So no two groups of a port have the same id.
typedef bit<7> quench_group_t;
#define QUENCH_IS_UNRESPONSIVE(group) (group >= 120)

// Ingress passes this to egress with each packet. `window` is 0 in a queue with one kind of traffic.
struct quench_metering_t {
    quench_group_t group;
    // The log2 of the meters' time constant in microseconds.
    bit<8>         window;
    // This many packets are added to the depth before egress computes the other groups' part of it.
    // The value is in two's complement.
    bit<32>        offset;
    // The amount that the packet adds to the rate meters.
    bit<64>        cost;
    // Whether other queues may take a part of the link.
    bit<1>         shares_link;
}

#endif
