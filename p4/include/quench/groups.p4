// The groups into which protection.p4 divides a port's packets.

#ifndef QUENCH_GROUPS_P4
#define QUENCH_GROUPS_P4

// A responsive group has the id of its first class, which is at most 64.
typedef bit<7> quench_group_t;
const quench_group_t QUENCH_UNRESPONSIVE = 127;

// What ingress tells egress about a packet. `window` is 0 on a port with one kind of traffic.
struct quench_metering_t {
    quench_group_t group;
    // The log2 of the meters' time constant in microseconds.
    bit<8>         window;
    // Packets that are added to the depth before the other groups' part of it is worked out, in two's
    // complement.
    bit<32>        offset;
    // What the packet adds to the meters.
    bit<64>        cost;
}

#endif
