// What the traffic manager knows and v1model does not tell: nanoseconds, and bytes.
//
// The embedded switch and the simulator write this register before each packet enters egress. bmv2
// never writes it, so every cell stays 0 there.

#ifndef QUENCH_PORT_STATE_P4
#define QUENCH_PORT_STATE_P4

// The time at which the packet starts to leave, in nanoseconds.
const bit<32> QUENCH_EGRESS_NANOSECONDS = 0;
// The bytes that remain in the packet's queue.
const bit<32> QUENCH_QUEUED_BYTES = 1;
// The bytes that the egress port has sent before this packet, from all of its queues.
const bit<32> QUENCH_SENT_BYTES = 2;

@name(".quench_port_state") register<bit<64>>(3) quench_port_state;

#endif
