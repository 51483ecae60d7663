// Quench for Tofino 1 (TNA) and Tofino 2 (T2NA). docs/guides/tofino.md says how it differs from the
// v1model program.
//
// This file has all that names the architecture: externs, parsers and deparsers. The rest is in
// pipeline.p4, which bmv2-tests/tofino/wrapper.p4 also builds, so that it can be run.

#include <core.p4>
#if __TARGET_TOFINO__ == 2
#include <t2na.p4>
#define CELL_BYTES 176
#define IS_CPU_PORT(port) (port == 0)
#else
#include <tna.p4>
#define CELL_BYTES 80
// The PCIe port is 192 on a chip with two pipes, and 320 on one with four. Neither has a link.
#define IS_CPU_PORT(port) (port == 192 || port == 320)
#endif

#define QUENCH_COUNTER(cells)      Counter<bit<64>, bit<32>>(cells, CounterType_t.PACKETS)
#define QUENCH_BYTE_COUNTER(cells) Counter<bit<64>, bit<32>>(cells, CounterType_t.PACKETS_AND_BYTES)
#define HASHER(name, bits)         Hash<bit<bits>>(HashAlgorithm_t.CRC32) name;
#define HASH(name, result, ...)    result = name.get({ __VA_ARGS__ })
#define JOINER(name, bits)         Hash<bit<bits>>(HashAlgorithm_t.IDENTITY) name;
#define JOIN(name, high, low)      name.get({ high, low })
#define JOINED_COUNTER(bits)       Counter<bit<64>, bit<bits>>(1 << bits, CounterType_t.PACKETS)
#define COUNT_JOINED(name, index)  name.count(index)
#define ODD_KEY(padded, key)       key
#define RANDOM_SOURCE(name, bits)            Random<bit<bits>>() name;
#define DRAW(name, bits, result)   result = name.get()

#include "types.p4"

// Gives the depth that `cell` holds, and replaces it by `depth` if it is below `qold_limit`.
control Exchange(in bit<16> cell, in int<32> qold_limit, in int<32> depth, out int<32> previous) {
    @name(".quench_qcn_qold") Register<int<32>, bit<16>>(POINTS) depths;

    RegisterAction<int<32>, bit<16>, int<32>>(depths) exchange = {
        void apply(inout int<32> stored, out int<32> result) {
            result = stored;
            if (stored < qold_limit) {
                stored = depth;
            }
        }
    };

    STEP(look, previous = exchange.execute(cell))

    apply {
        look.apply();
    }
}

#include "pipeline.p4"

// A notification has one IP header at most, so the two may share containers.
@pa_mutually_exclusive("egress", "hdr.frame.quench.ipv4", "hdr.frame.quench.ipv6")
@noWarn("uninitialized-use") @noWarn("uninitialized-out-param")
parser QuenchIngressParser(packet_in packet, out packet_t hdr, out ingress_t meta,
                           out ingress_intrinsic_metadata_t std) {
    state start {
        packet.extract(std);
        packet.advance(PORT_METADATA_SIZE);
        Frame.apply(packet, hdr.frame, meta.kind);
        transition accept;
    }
}

control QuenchIngress(inout packet_t hdr, inout ingress_t meta, in ingress_intrinsic_metadata_t std,
                      in ingress_intrinsic_metadata_from_parser_t parsed,
                      inout ingress_intrinsic_metadata_for_deparser_t deparse,
                      inout ingress_intrinsic_metadata_for_tm_t queue) {
    apply {
        ChipIngress.apply(hdr, meta, std, deparse, queue);
    }
}

control QuenchIngressDeparser(packet_out packet, inout packet_t hdr, in ingress_t meta,
                              in ingress_intrinsic_metadata_for_deparser_t deparse) {
    apply {
        packet.emit(hdr.bridged);
        packet.emit(hdr.frame);
    }
}

@noWarn("uninitialized-use") @noWarn("uninitialized-out-param")
parser QuenchEgressParser(packet_in packet, out packet_t hdr, out egress_t meta,
                          out egress_intrinsic_metadata_t std) {
    state start {
        packet.extract(std);
        transition select(packet.lookahead<bit<1>>()) {
            0:       original;
            default: copy;
        }
    }

    state original {
        packet.extract(hdr.bridged);
        transition frame;
    }

    state copy {
        packet.extract(hdr.report);
        transition frame;
    }

    state frame {
        Frame.apply(packet, hdr.frame, meta.kind);
        transition accept;
    }
}

control QuenchEgress(inout packet_t hdr, inout egress_t meta, in egress_intrinsic_metadata_t std,
                     in egress_intrinsic_metadata_from_parser_t parsed,
                     inout egress_intrinsic_metadata_for_deparser_t deparse,
                     inout egress_intrinsic_metadata_for_output_port_t output) {
    apply {
        ChipEgress.apply(hdr, meta, std, deparse);
#if __TARGET_TOFINO__ == 2
        // Copy the frame as it leaves, which is all that Tofino 1 can do.
        deparse.mirror_io_select = 1;
#endif
    }
}

control QuenchEgressDeparser(packet_out packet, inout packet_t hdr, in egress_t meta,
                             in egress_intrinsic_metadata_for_deparser_t deparse) {
    Checksum() of_frame;
    Checksum() of_notification;
    Mirror() mirror;

    apply {
        if (deparse.mirror_type == MIRROR_REPORT) {
            mirror.emit<report_h>(meta.session, REPORT(meta));
        }
        hdr.frame.ipv4.checksum = of_frame.update({ meta.complement, meta.hop, meta.mark });
        hdr.frame.quench.ipv4.checksum = of_notification.update({
            hdr.frame.quench.ipv4.version_and_class, hdr.frame.quench.ipv4.total_length,
            hdr.frame.quench.ipv4.identification, hdr.frame.quench.ipv4.fragment,
            hdr.frame.quench.ipv4.ttl_and_protocol, hdr.frame.quench.ipv4.source,
            hdr.frame.quench.ipv4.destination });
        packet.emit(hdr.frame);
    }
}

Pipeline(QuenchIngressParser(), QuenchIngress(), QuenchIngressDeparser(),
         QuenchEgressParser(), QuenchEgress(), QuenchEgressDeparser()) pipe;

Switch(pipe) main;
