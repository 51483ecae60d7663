// Types and sizes that the controls share. crates/targets/ computes the tables' entries.
//
// The files of this folder use only their own headers, and all their names begin with "quench", so any
// v1model program can include them. docs/guides/own-program.md shows how.

#ifndef QUENCH_TYPES_P4
#define QUENCH_TYPES_P4

typedef bit<48> quench_mac_t;
typedef bit<9>  quench_port_t;
typedef bit<6>  quench_dscp_t;
typedef bit<2>  quench_ecn_t;

// A DSCP, or QUENCH_NOT_IP. It is a whole byte, because bmv2 counts a prefix from a byte's first bit.
typedef bit<8> quench_dscp_or_none_t;
@noWarn("unused")
const quench_dscp_or_none_t QUENCH_NOT_IP = 64;

// One of a port's eight queues.
typedef bit<3> quench_queue_t;

// A queue depth in packets. It never includes the packet being processed.
typedef bit<19> quench_depth_t;

// A class is the traffic that one policy rule governs on one port. Class 0 has all other DSCPs.
typedef bit<7>  quench_class_t;

// A probability, in units of 2^-31. A draw from 0..QUENCH_MAX_DRAW that is below it succeeds.
typedef bit<32> quench_probability_t;
@noWarn("unused")
const quench_probability_t QUENCH_MAX_DRAW = 0x7fffffff;

const quench_ecn_t QUENCH_ECN_ECT1 = 1;
const quench_ecn_t QUENCH_ECN_ECT0 = 2;
const quench_ecn_t QUENCH_ECN_CE   = 3;

const bit<32> QUENCH_PORTS = 512;

// The Tofino program shares some of the controls, and defines these its own way.
#ifndef QUENCH_PORT_CLASSES
#define QUENCH_PORT_CLASSES 32768
#endif
// Counters and registers have a cell for each queue of each port. The index of queue 0 is the port.
#ifndef QUENCH_QUEUES
#define QUENCH_QUEUES (8 * QUENCH_PORTS)
#define QUENCH_QUEUE_INDEX(port, queue) ((bit<32>)(queue ++ port))
#endif
#ifndef QUENCH_COUNTER
#define QUENCH_COUNTER(cells)      counter(cells, CounterType.packets)
#define QUENCH_BYTE_COUNTER(cells) counter(cells, CounterType.packets_and_bytes)
#endif

// The id of the field list that a clone keeps. A clone loses all other metadata.
const bit<8> QUENCH_CLONED = 81;

// A congestion point's sample. A clone's standard metadata describes its own queue, so the sampled
// packet's values are copied here.
// `feedback` is 0 on all packets but those that call for a notification.
struct quench_sample_t {
    @field_list(QUENCH_CLONED) bit<6>  feedback;
    @field_list(QUENCH_CLONED) bit<64> cpid;
    @field_list(QUENCH_CLONED) bit<16> queue_offset;
    @field_list(QUENCH_CLONED) bit<16> queue_delta;
    // The QUENCH_QUEUE_INDEX of the congested queue.
    @field_list(QUENCH_CLONED) bit<32> queue_index;
}

#endif
