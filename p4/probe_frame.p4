// The probes with which the controller finds dead links, on every target.
// crates/fabric/src/liveness.rs explains them.
//
// A probe is a bare Ethernet header, and its destination says all that there is to say:
//
//     03:51:43:48 (32 bits), kind (4 bits), queue (3 bits), port (9 bits)
//
// One that arrives on a link is never forwarded, so it tells only of the link that it came over.

#ifndef QUENCH_PROBE_FRAME_P4
#define QUENCH_PROBE_FRAME_P4

#include "headers.p4"

#define IS_PROBE(hdr)    (hdr.ethernet.destination[47:16] == 0x03514348)
#define PROBE_KIND(hdr)  hdr.ethernet.destination[15:12]
#define PROBE_QUEUE(hdr) hdr.ethernet.destination[11:9]
#define PROBE_PORT(hdr)  hdr.ethernet.destination[8:0]

// The kind 0 is a hello, which is only counted among the port's received frames.
const bit<4> PROBE_REQUEST = 1;
const bit<4> PROBE_ECHO    = 2;

#endif
