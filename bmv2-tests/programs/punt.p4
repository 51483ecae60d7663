// Frames of a listed EtherType go to the controller, and each other one gives a digest.

#include <core.p4>
#include <v1model.p4>

const bit<9> CPU_PORT = 255;

@controller_header("packet_in")  header to_cpu_h   { bit<9> port; bit<7> unused; }
@controller_header("packet_out") header from_cpu_h { bit<9> port; bit<7> unused; }
header ethernet_h { bit<48> destination; bit<48> source; bit<16> type; }

struct headers_t { to_cpu_h to_cpu; from_cpu_h from_cpu; ethernet_h ethernet; }
struct metadata_t {}
struct seen_t { bit<48> source; bit<9> port; }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t std) {
    state start {
        transition select(std.ingress_port) { CPU_PORT: from_cpu; default: ethernet; }
    }
    state from_cpu { packet.extract(hdr.from_cpu); transition ethernet; }
    state ethernet { packet.extract(hdr.ethernet); transition accept; }
}

control Punt(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    @name(".punts") direct_counter(CounterType.packets_and_bytes) punts;

    @name(".punt")
    action punt() {
        hdr.to_cpu = { std.ingress_port, 0 };
        std.egress_spec = CPU_PORT;
    }

    @name(".punted")
    table punted {
        key = { hdr.ethernet.type: exact @name("type"); }
        actions = { punt; @defaultonly NoAction; }
        counters = punts;
    }

    apply {
        if (hdr.from_cpu.isValid()) {
            std.egress_spec = hdr.from_cpu.port;
        } else if (punted.apply().miss) {
            digest<seen_t>(1, { hdr.ethernet.source, std.ingress_port });
        }
    }
}

control Pass(inout headers_t hdr, inout metadata_t meta) { apply {} }
control Leave(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) { apply {} }

control Deparse(packet_out packet, in headers_t hdr) {
    apply { packet.emit(hdr.to_cpu); packet.emit(hdr.ethernet); }
}

V1Switch(Parse(), Pass(), Punt(), Leave(), Pass(), Deparse()) main;
