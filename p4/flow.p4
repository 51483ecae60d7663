// The hash that keeps a flow on one path, on every target.

#ifndef QUENCH_FLOW_P4
#define QUENCH_FLOW_P4

#include "headers.p4"

// Tofino needs an instance for each hash, and defines these its own way.
#ifndef HASH
#define HASHER(name, bits)
#define HASH(name, result, ...) \
    hash(result, HashAlgorithm.crc32, 32w0, { __VA_ARGS__ }, 64w1 << 32)
#endif

#define MORE_FRAGMENTS(ipv4) (ipv4.flags[0:0] == 1)

control FlowHash(inout headers_t hdr, out bit<32> flow) {
    HASHER(of_ipv4, 32)
    HASHER(of_ipv6, 32)

    apply {
        // Only the first fragment has ports, and it must go the way of the others.
        bit<32> ports;
        if (!hdr.ports.isValid() || (hdr.ipv4.isValid() && MORE_FRAGMENTS(hdr.ipv4))) {
            ports = 0;
        } else {
            ports = hdr.ports.both;
        }
        if (hdr.ipv4.isValid()) {
            HASH(of_ipv4, flow, hdr.ipv4.source, hdr.ipv4.destination, hdr.ipv4.protocol, ports);
        } else {
            HASH(of_ipv6, flow, hdr.ipv6.source, hdr.ipv6.destination, hdr.ipv6.next_header, ports);
        }
    }
}

#endif
