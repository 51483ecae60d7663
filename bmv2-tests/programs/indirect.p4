// Action profiles, an action selector, value sets, idle timeouts and priorities.

#include <core.p4>
#include <v1model.p4>

// Frames of these EtherTypes go to the port in the last byte of their destination.
const bit<16> PRIORITIZED = 0x88b5;
const bit<16> CLONED = 0x88b6;

header ethernet_h { bit<48> destination; bit<48> source; bit<16> type; }
header tag_h      { bit<3> kind; bit<13> id; }
header inner_h    { bit<16> value; }

struct headers_t { ethernet_h ethernet; tag_h tag; inner_h inner; }
struct metadata_t {}
struct tag_t { bit<3> kind; bit<13> id; }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta,
             inout standard_metadata_t std) {
    @name(".tagged") value_set<bit<16>>(4) tagged;
    @name(".nested") value_set<tag_t>(4) nested;

    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) { tagged: tag; default: accept; }
    }
    state tag {
        packet.extract(hdr.tag);
        transition select(hdr.tag.kind, hdr.tag.id) { nested: inner; default: accept; }
    }
    state inner { packet.extract(hdr.inner); transition accept; }
}

control Steer(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    @name(".hops") @max_group_size(16) action_selector(HashAlgorithm.crc16, 64, 16) hops;
    @name(".stamps") action_profile(16) stamps;

    @name(".send")
    action send(bit<9> port, bit<48> destination) {
        std.egress_spec = port;
        hdr.ethernet.destination = destination;
    }

    @name(".reflect") action reflect() { std.egress_spec = std.ingress_port; }
    @name(".stamp") action stamp(bit<16> type) { hdr.ethernet.type = type; }

    @name(".spread")
    table spread {
        key = {
            hdr.ethernet.destination: exact @name("destination");
            hdr.ethernet.source: selector;
            hdr.tag.id: selector;
        }
        actions = { send; reflect; }
        implementation = hops;
    }

    @name(".stamped")
    table stamped {
        key = { hdr.ethernet.type: exact @name("type"); }
        actions = { stamp; }
        implementation = stamps;
    }

    @name(".learned")
    table learned {
        key = { hdr.ethernet.source: exact @name("source"); }
        actions = { NoAction; }
        support_timeout = true;
    }

    apply {
        std.egress_spec = (bit<9>)hdr.ethernet.destination[7:0];
        if (hdr.ethernet.type == PRIORITIZED) {
            std.priority = hdr.ethernet.source[2:0];
        } else if (hdr.ethernet.type == CLONED) {
            clone(CloneType.I2E, 1);
            mark_to_drop(std);
        } else {
            learned.apply();
            if (spread.apply().miss) {
                std.egress_spec = 3;
            }
            stamped.apply();
        }
    }
}

control Leave(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (hdr.ethernet.type == PRIORITIZED || hdr.ethernet.type == CLONED) {
            hdr.ethernet.source = (bit<40>)std.egress_spec ++ (bit<8>)std.priority;
        }
    }
}

control Pass(inout headers_t hdr, inout metadata_t meta) { apply {} }

// A frame loses the headers that the value sets made the parser extract.
control Deparse(packet_out packet, in headers_t hdr) {
    apply { packet.emit(hdr.ethernet); }
}

V1Switch(Parse(), Pass(), Steer(), Leave(), Pass(), Deparse()) main;
