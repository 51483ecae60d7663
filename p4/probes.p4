// Sends, returns and counts the probes of probe_frame.p4 on v1model.
//
// The controller injects a probe as a packet-out of the two addresses alone. No link can deliver a
// frame that short, so the program need not know the CPU port, and no host can inject a probe.

#ifndef QUENCH_PROBES_P4
#define QUENCH_PROBES_P4

#include "probe_frame.p4"

// IEEE 802's second local experimental EtherType.
const bit<16> ETHERTYPE_PROBE = 0x88b6;
const bit<32> INJECTED_BYTES  = 12;

// Sends a probe from the controller out of its port.
control InjectProbe(inout headers_t hdr, inout standard_metadata_t std) {
    // This stays 0 on a switch without a CPU port.
    @name(".quench_probes_injected") counter(1, CounterType.packets) injected;

    apply {
        injected.count(0);
        hdr.ethertype.setValid();
        hdr.ethertype.value = ETHERTYPE_PROBE;
        std.priority = PROBE_QUEUE(hdr);
        std.egress_spec = PROBE_PORT(hdr);
        // Egress then finds probes among the frames that turn back, at no cost to the others.
        std.ingress_port = std.egress_spec;
    }
}

// Returns a request as an echo in the request's queue, and drops any other probe.
control ReceiveProbe(inout headers_t hdr, inout standard_metadata_t std) {
    @name(".quench_probe_echoes") counter(QUENCH_PORTS, CounterType.packets) echoes;

    apply {
        if (PROBE_KIND(hdr) == PROBE_REQUEST) {
            PROBE_KIND(hdr) = PROBE_ECHO;
            std.priority = PROBE_QUEUE(hdr);
            std.egress_spec = std.ingress_port;
        } else {
            if (PROBE_KIND(hdr) == PROBE_ECHO) {
                echoes.count((bit<32>)std.ingress_port);
            }
            mark_to_drop(std);
        }
    }
}

// Counts a request in egress. One that its queue has dropped or still holds is not missed.
control SendProbe(in headers_t hdr, in standard_metadata_t std) {
    @name(".quench_probe_requests") counter(QUENCH_PORTS, CounterType.packets) requests;

    apply {
        if (PROBE_KIND(hdr) == PROBE_REQUEST) {
            requests.count((bit<32>)std.egress_port);
        }
    }
}

#endif
