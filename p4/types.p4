// Types and sizes that the controls share. crates/policy/src/pipeline.rs fills the tables.

#ifndef QUENCH_TYPES_P4
#define QUENCH_TYPES_P4

typedef bit<48> mac_t;
typedef bit<9>  port_t;
typedef bit<6>  dscp_t;
typedef bit<2>  ecn_t;

// A queue depth in packets. It never includes the packet being processed.
typedef bit<19> depth_t;

// The traffic that one policy rule governs on one port. DSCPs with no rule of their own are in 0.
typedef bit<7>  class_t;

// A probability, in units of 2^-31. A draw from 0..MAX_DRAW that is below it succeeds.
typedef bit<32> probability_t;
const probability_t MAX_DRAW = 0x7fffffff;

const ecn_t ECN_ECT1 = 1;
const ecn_t ECN_ECT0 = 2;
const ecn_t ECN_CE   = 3;

const bit<32> PORTS        = 512;
const bit<32> PORT_CLASSES = 32768;
const bit<32> STATIONS     = 131072;

#endif
