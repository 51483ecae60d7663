// A switch for a star that marks by the rate of arrivals, and not by a queue. It has the two laws of
// "Bounds on the Throughput of Congestion Controllers in the Presence of Feedback Delay". For a total
// rate x of N flows, and a capacity c for each flow, they mark with these probabilities:
//
//     threshold    (x - N c) / x, or 0 below N c
//     power        (x / (N c))^5
//
// Rates are in thousandths of a packet a second.

#include <core.p4>
#include <v1model.p4>

// The rate is an exponential average over the paper's time unit of 25 ms. Each packet adds 40 packets
// a second to it, and each microsecond takes away 1/25,000 of it, which is given in units of 2^-32.
const bit<64> SPAN_MICROSECONDS = 25000;
const bit<32> RATE_OF_ONE_PACKET = 40000;
const bit<64> DECAY_PER_MICROSECOND = 171799;

const bit<2> ECN_CE = 3;

header ethernet_t {
    bit<48> dst;
    bit<48> src;
    bit<16> ether_type;
}

header ipv4_t {
    bit<14> version_to_dscp;
    bit<2>  ecn;
    bit<64> length_to_protocol;
    bit<16> checksum;
    bit<64> addresses;
}

// This is the start of a TCP header.
header tcp_t {
    bit<110> ports_to_reset;
    bit<1>   syn;
    bit<1>   fin;
}

struct headers_t {
    ethernet_t ethernet;
    ipv4_t     ipv4;
    tcp_t      tcp;
}

struct metadata_t {}

// The scenarios send nothing but TCP over IPv4, with no IP options.
parser RateParser(packet_in packet, out headers_t hdr, inout metadata_t meta,
                  inout standard_metadata_t std) {
    state start {
        packet.extract(hdr.ethernet);
        packet.extract(hdr.ipv4);
        packet.extract(hdr.tcp);
        transition accept;
    }
}

control RateIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    // Only one port may have a law, because there is one of each of these.
    register<bit<32>>(1) flow_count;
    register<bit<32>>(1) average_rate;
    register<bit<48>>(1) last_arrival;

    bit<32> flows;
    bit<32> rate;
    bool mark = false;

    action measure() {
        flow_count.read(flows, 0);
        flows = flows + (bit<32>)hdr.tcp.syn;
        flow_count.write(0, flows);

        bit<48> last;
        last_arrival.read(last, 0);
        last_arrival.write(0, std.ingress_global_timestamp);
        bit<64> elapsed = (bit<64>)(std.ingress_global_timestamp - last);
        average_rate.read(rate, 0);
        bit<32> decay = (bit<32>)((bit<64>)rate * elapsed * DECAY_PER_MICROSECOND >> 32);
        rate = (elapsed < SPAN_MICROSECONDS ? rate - decay : 0) + RATE_OF_ONE_PACKET;
        average_rate.write(0, rate);
    }

    action threshold(bit<32> capacity) {
        measure();
        bit<32> draw;
        random(draw, 1, rate);
        mark = draw > flows * capacity;
    }

    // Each of five draws is at most the rate with the probability x / (N c).
    action power(bit<32> capacity) {
        measure();
        bit<32> a; bit<32> b; bit<32> c; bit<32> d; bit<32> e;
        bit<32> total = flows * capacity;
        random(a, 1, total);
        random(b, 1, total);
        random(c, 1, total);
        random(d, 1, total);
        random(e, 1, total);
        mark = a <= rate && b <= rate && c <= rate && d <= rate && e <= rate;
    }

    table laws {
        key = { std.egress_spec: exact @name("port"); }
        actions = { threshold; power; NoAction; }
        default_action = NoAction;
    }

    apply {
        // In a star, the last byte of a host's MAC address is its port.
        std.egress_spec = (bit<9>)hdr.ethernet.dst[7:0];
        laws.apply();
        if (mark && hdr.ipv4.ecn != 0) {
            hdr.ipv4.ecn = ECN_CE;
        }
    }
}

control RateEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {}
}

control NoVerification(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

control RateChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply {
        update_checksum(hdr.ipv4.isValid(),
                        { hdr.ipv4.version_to_dscp, hdr.ipv4.ecn, hdr.ipv4.length_to_protocol,
                          hdr.ipv4.addresses },
                        hdr.ipv4.checksum, HashAlgorithm.csum16);
    }
}

control RateDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}

V1Switch(RateParser(), NoVerification(), RateIngress(), RateEgress(), RateChecksum(),
         RateDeparser()) main;
