// Sizes, and what travels with a packet. crates/targets/ computes the tables' entries.

#ifndef QUENCH_TOFINO_TYPES_P4
#define QUENCH_TOFINO_TYPES_P4

// For 64 ports, each with 8 classes and 64 DSCPs.
const bit<32> SLOTS  = 64;
const bit<32> POINTS = SLOTS * 8;
// A change adds its entries before it removes the old ones.
const bit<32> SETTINGS = 2 * POINTS;
#define QUENCH_PORT_CLASSES (SLOTS * 64)
// The counters are those of whole ports.
#define QUENCH_QUEUES QUENCH_PORTS
#define QUENCH_QUEUE_INDEX(port, queue) ((bit<32>)port)
// The optional controls of the v1model program have not been ported.
#define QUENCH_PLAIN_CLASSES

const bit<32> STATIONS    = 16384;
const bit<32> IPV4_ROUTES = 4096;
const bit<32> IPV6_ROUTES = 2048;
const bit<32> NEXT_HOPS   = 4096;

#include "../headers.p4"

// A stage does one operation for each field, and all of them at once. The compiler would fold
// statements that follow from each other into one action and then refuse it, so each step of a
// calculation is a table with no key. A step must not read a local variable in one statement and
// set it in a later one: p4c then overlooks the write when it orders the stages.
//
// On Tofino 1, all of one `if` is placed before what follows it. So calculations that are to share
// stages run for every packet, and only their last step has a condition.
#define STEP(name, ...)                          \
    @hidden action name##_now() { __VA_ARGS__; } \
    @hidden table name {                         \
        actions = { name##_now; }                \
        const default_action = name##_now;       \
        size = 1;                                \
    }

// A port's number among those of the fabric, from 1, or else 0. It is also the id of the mirror
// session that leads out of the port: Tofino 2 has too few ids to use port numbers.
typedef bit<8> slot_t;

// A queue depth in cells, and a difference of two.
typedef bit<32> depth_t;
typedef int<32> cells_t;

// 256 times a binary logarithm. Tables turn products and quotients into sums of these.
typedef bit<16> logarithm_t;

// The bridged metadata, which ingress puts before each frame for egress. It counts toward the frame's
// cells. It has only two bytes, so that a packet of 1500 bytes still takes 19 cells on Tofino 1.
header bridged_h {
    bit<1> is_report;
    bit<1> routed;
    bit<1> counted;
    bit<2> reserved;
    bit<3> color;
    slot_t arrival;
}

// The mirror puts this before the copy of a sampled frame.
header report_h {
    bit<8>       kind;
    bit<16>      port;
    quench_mac_t sender;
    int<32>      fb;
    logarithm_t  fb_max;
    cells_t      offset;
    cells_t      delta;
}

// The first bit tells a mirrored copy's report from bridged metadata.
const bit<8> REPORT_BRIDGED = 0x80;
const bit<8> REPORT_ROUTED  = 0xc0;

const MirrorType_t MIRROR_REPORT = 1;

struct packet_t {
    bridged_h  bridged;
    report_h  report;
    headers_t frame;
}

struct ingress_t {
    kind_t kind;
}

// The congestion point's sample.
struct sample_t {
    int<32>     fb;
    logarithm_t fb_max;
    cells_t     offset;
    cells_t     delta;
}

struct egress_t {
    kind_t kind;

    MirrorId_t   session;
    bit<8>       report_kind;
    bit<16>      port;
    quench_mac_t sender;
    sample_t     sample;

    // The complement of the frame's IPv4 checksum, and what two of its words gain (RFC 1624).
    bit<16> complement;
    bit<16> hop;
    bit<16> mark;
}

// The fields of a report_h.
#define REPORT(meta) { meta.report_kind, meta.port, meta.sender, meta.sample.fb, \
                       meta.sample.fb_max, meta.sample.offset, meta.sample.delta }

#endif
