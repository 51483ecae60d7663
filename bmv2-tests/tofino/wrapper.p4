// The Tofino program's ingress and egress on v1model, so that bmv2 and the embedded switch run
// them with the controller's Tofino entries. It is built once for each size of cell.
//
// All here stands in for the chip: its metadata, externs, mirror and checksum units. Two tables are
// the wrapper's own, and each takes one entry, with the key `on` = 1:
//
//   wrapper_queue   wrapper_scale(cells)    a depth is the switch's, in packets, times `cells`
//                   wrapper_dictate()       a frame's Ethernet source gives its depths
//                   wrapper_load()          and its two IPv4 addresses give the random draws
//   wrapper_mirror  wrapper_cut(bytes)      the sessions' packet length, which bmv2 cannot take

#include <core.p4>
#include <v1model.p4>

#if CELL_BYTES == 80
typedef bit<10> MirrorId_t;
#else
typedef bit<8> MirrorId_t;
#endif
typedef bit<3> MirrorType_t;
// Tofino 2 has two more bits. One width lets both builds have one P4Info.
typedef bit<5> QueueId_t;

struct ingress_intrinsic_metadata_t {
    bit<9>  ingress_port;
    bit<48> ingress_mac_tstamp;
}

struct ingress_intrinsic_metadata_for_deparser_t {
    bit<3> drop_ctl;
}

struct ingress_intrinsic_metadata_for_tm_t {
    bit<9>    ucast_egress_port;
    bit<16>   mcast_grp_a;
    QueueId_t qid;
}

struct egress_intrinsic_metadata_t {
    bit<9>  egress_port;
    bit<19> enq_qdepth;
    bit<19> deq_qdepth;
}

struct egress_intrinsic_metadata_for_deparser_t {
    bit<3>       drop_ctl;
    MirrorType_t mirror_type;
}

// For each egress port, this holds a mask of the bits that a test forces, and their value in each draw.
register<bit<32>>(512 * 4) forced_draws;

const bit<2> FORCED_MASK     = 0;
const bit<2> coarse_source = 1;
const bit<2> sampling_source    = 1;
const bit<2> fine_source   = 2;
const bit<2> threshold_source = 2;

// The tests start each switch with this `--cpu-port`.
#define IS_CPU_PORT(port) (port == 509)
#define JOINER(name, bits)
#define JOIN(name, high, low) (high ++ low)
#define JOINED_COUNTER(bits) counter(1 << bits, CounterType.packets)
#define COUNT_JOINED(name, index) name.count((bit<32>)index)
// bmv2 matches prefixes only on whole bytes. The tests lengthen each prefix by the zeros before it.
#define ODD_KEY(padded, key) (bit<padded>)key
#define RANDOM_SOURCE(name, bits)
#define DRAW(name, bits, result)                                    \
    bit<32> forced_mask;                                            \
    bit<32> forced_value;                                           \
    forced_draws.read(forced_mask, (bit<32>)(port ++ FORCED_MASK)); \
    forced_draws.read(forced_value, (bit<32>)(port ++ name));       \
    random(result, 0, (1 << bits) - 1);                             \
    result = result & (bit<bits>)~forced_mask | (bit<bits>)forced_value

#include "../../p4/tofino/types.p4"

control Exchange(in bit<16> cell, in int<32> qold_limit, in int<32> depth, out int<32> previous) {
    register<bit<32>>(POINTS) depths;

    apply {
        bit<32> stored;
        depths.read(stored, (bit<32>)cell);
        previous = (int<32>)stored;
        if (previous < qold_limit) {
            depths.write((bit<32>)cell, (bit<32>)depth);
        }
    }
}

#include "../../p4/tofino/pipeline.p4"

const bit<9>  NO_PORT      = 511;
const bit<32> REPORT_BYTES = 23;

// A clone keeps its headers, the report among them, and none of this.
struct metadata_t {
    kind_t kind;
    @field_list(QUENCH_CLONED) bit<1> on;
}

@noWarn("uninitialized-use")
parser WrapperParser(packet_in packet, out packet_t hdr, inout metadata_t meta,
                     inout standard_metadata_t std) {
    state start {
        meta.on = 1;
        Frame.apply(packet, hdr.frame, meta.kind);
        transition accept;
    }
}

control WrapperIngress(inout packet_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    // This shows which queue the program chose. The index is port ++ queue.
    @name(".wrapper_queued") counter(512 * 8, CounterType.packets) queued;

    apply {
        ingress_intrinsic_metadata_for_deparser_t deparse = { 0 };
        ingress_intrinsic_metadata_for_tm_t queue = { NO_PORT, 0, 0 };
        ingress_intrinsic_metadata_t chip = { std.ingress_port, std.ingress_global_timestamp * 1000 };
        ingress_t own = { meta.kind };
        ChipIngress.apply(hdr, own, chip, deparse, queue);
        std.egress_spec = queue.ucast_egress_port;
        std.mcast_grp = queue.mcast_grp_a;
        queued.count((bit<32>)(queue.ucast_egress_port ++ queue.qid[2:0]));
        if (deparse.drop_ctl != 0) {
            mark_to_drop(std);
        }
    }
}

// What a checksum unit gives for words whose sum is `sum`.
bit<16> checksum_of(in bit<32> sum) {
    bit<32> folded = (sum & 0xffff) + (sum >> 16);
    return ~(bit<16>)(folded + (folded >> 16));
}

bit<32> halves(in bit<32> address) {
    return (address >> 16) + (address & 0xffff);
}

@noWarn("uninitialized-use")
control WrapperEgress(inout packet_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    egress_intrinsic_metadata_t chip;

    @name(".wrapper_scale")
    action scale(bit<19> cells) {
        chip.enq_qdepth = std.enq_qdepth * cells;
        chip.deq_qdepth = std.deq_qdepth * cells;
    }

    // The depth at enqueue is in the Ethernet source's bits 18 to 0, and that at dequeue in its
    // bits 38 to 20.
    @name(".wrapper_dictate")
    action dictate() {
        chip.enq_qdepth = hdr.frame.ethernet.source[18:0];
        chip.deq_qdepth = hdr.frame.ethernet.source[38:20];
    }

    @name(".wrapper_load")
    action load() {
        dictate();
        forced_draws.write((bit<32>)(std.egress_port ++ FORCED_MASK), 0xffffffff);
        forced_draws.write((bit<32>)(std.egress_port ++ sampling_source), hdr.frame.ipv4.source);
        forced_draws.write((bit<32>)(std.egress_port ++ threshold_source), hdr.frame.ipv4.destination);
    }

    @name(".wrapper_queue")
    table depths {
        key = { meta.on: exact @name("on"); }
        actions = { scale; dictate; load; }
        const default_action = scale(0);
    }

    // The notification is the cut copy, less its report, and with the headers that it has gained.
    @name(".wrapper_cut")
    action cut(bit<32> bytes) {
        bit<32> length = bytes - REPORT_BYTES + QUENCH_CNM_BYTES + 2;
        length = length + (hdr.frame.quench.ipv4.isValid() ? 32w28 : 0);
        length = length + (hdr.frame.quench.ipv6.isValid() ? 32w48 : 0);
        truncate(length);
    }

    @name(".wrapper_mirror")
    table mirror {
        key = { meta.on: exact @name("on"); }
        actions = { cut; @defaultonly NoAction; }
        const default_action = NoAction;
    }

    apply {
        egress_intrinsic_metadata_for_deparser_t deparse = { 0, 0 };
        egress_t own;
        own.kind = meta.kind;
        chip.egress_port = std.egress_port;
        depths.apply();
        ChipEgress.apply(hdr, own, chip, deparse);

        if (hdr.frame.ipv4.isValid()) {
            hdr.frame.ipv4.checksum =
                checksum_of((bit<32>)own.complement + (bit<32>)own.hop + (bit<32>)own.mark);
        }
        if (hdr.frame.quench.ipv4.isValid()) {
            hdr.frame.quench.ipv4.checksum = checksum_of(
                (bit<32>)hdr.frame.quench.ipv4.version_and_class
                + (bit<32>)hdr.frame.quench.ipv4.total_length
                + (bit<32>)hdr.frame.quench.ipv4.identification
                + (bit<32>)hdr.frame.quench.ipv4.fragment
                + (bit<32>)hdr.frame.quench.ipv4.ttl_and_protocol
                + halves(hdr.frame.quench.ipv4.source) + halves(hdr.frame.quench.ipv4.destination));
        }
        if (hdr.report.isValid()) {
            mirror.apply();
        } else if (deparse.mirror_type == MIRROR_REPORT) {
            hdr.report = REPORT(own);
            clone_preserving_field_list(CloneType.E2E, (bit<32>)own.session, QUENCH_CLONED);
        }
        if (deparse.drop_ctl != 0) {
            mark_to_drop(std);
        }
    }
}

control NoChecksum(inout packet_t hdr, inout metadata_t meta) {
    apply {}
}

control WrapperDeparser(packet_out packet, in packet_t hdr) {
    apply {
        packet.emit(hdr.frame);
    }
}

V1Switch(WrapperParser(), NoChecksum(), WrapperIngress(), WrapperEgress(), NoChecksum(),
         WrapperDeparser()) main;
