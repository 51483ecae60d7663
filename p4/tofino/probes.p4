// Sends, returns and counts the probes of probe_frame.p4. The controller injects a probe as a
// packet-out of a whole frame, which enters through the chip's PCIe port. No link leads to that
// port, so no host can inject one.

#ifndef QUENCH_TOFINO_PROBES_P4
#define QUENCH_TOFINO_PROBES_P4

#include "types.p4"
#include "../probe_frame.p4"

// The controller names this port in a probe that only tests whether probes enter the pipeline.
const quench_port_t PROBE_NOWHERE = 511;

// A frame that is given no port is dropped.
control ProbeIngress(inout headers_t hdr, in quench_port_t port,
                     inout ingress_intrinsic_metadata_for_tm_t queue) {
    // Cell n counts the probes that were injected through port n.
    @name(".quench_probes_injected") QUENCH_COUNTER(QUENCH_PORTS) injected;
    @name(".quench_probe_echoes") QUENCH_COUNTER(QUENCH_PORTS) echoes;

    apply {
        // A probe names the highest queue or the lowest, and an echo takes that of its request.
        if (PROBE_QUEUE(hdr) == 7) {
            queue.qid = 7;
        }
        if (IS_CPU_PORT(port)) {
            injected.count((bit<32>)port);
            if (PROBE_PORT(hdr) != PROBE_NOWHERE) {
                queue.ucast_egress_port = PROBE_PORT(hdr);
            }
        } else if (PROBE_KIND(hdr) == PROBE_REQUEST) {
            PROBE_KIND(hdr) = PROBE_ECHO;
            queue.ucast_egress_port = port;
        } else if (PROBE_KIND(hdr) == PROBE_ECHO) {
            echoes.count((bit<32>)port);
        }
    }
}

// Counts a request in egress. One that its queue has dropped or still holds is not missed.
control ProbeEgress(in headers_t hdr, in quench_port_t port) {
    @name(".quench_probe_requests") QUENCH_COUNTER(QUENCH_PORTS) requests;

    apply {
        if (PROBE_KIND(hdr) == PROBE_REQUEST) {
            requests.count((bit<32>)port);
        }
    }
}

#endif
