// Turns the clone of a sampled frame into a notification for that frame's source.
// docs/notifications.md has the layout.

#ifndef QUENCH_NOTIFICATION_P4
#define QUENCH_NOTIFICATION_P4

#include "headers.p4"

const bit<3>  CNM_PRIORITY     = 6;
const bit<32> CNM_HEADER_BYTES = 26;
const bit<32> MAX_QUOTED_BYTES = 64;

// Egress cannot change a packet's port, so each port has a clone session that leads out of it.
// Session 0 does not exist.
bit<32> clone_session_to(in port_t port) {
    return (bit<32>)port + 1;
}

control Notifier(inout headers_t hdr, in metadata_t meta, in bit<32> sampled_length) {
    // Indexed by the congested port, like the requests that it is compared with.
    @name(".quench_qcn_notifications") counter(PORTS, CounterType.packets) notifications;

    apply {
        hdr.cnm.setValid();
        hdr.cnm.ethertype = ETHERTYPE_CNM;
        hdr.cnm.version = 0;
        hdr.cnm.reserved = 0;
        hdr.cnm.feedback = meta.feedback;
        hdr.cnm.cpid = meta.cpid;
        hdr.cnm.queue_offset = meta.queue_offset;
        hdr.cnm.queue_delta = meta.queue_delta;
        hdr.cnm.sampled_priority = 0;
        hdr.cnm.padding = 0;
        hdr.cnm.sampled_destination = hdr.ethernet.destination;

        hdr.ethernet.destination = hdr.ethernet.source;
        hdr.ethernet.source = meta.cpid[63:16];

        bit<32> link_bytes = 12;
        if (hdr.vlan.isValid()) {
            link_bytes = link_bytes + 4;
            hdr.cnm.sampled_priority = hdr.vlan.priority;
            hdr.vlan.priority = CNM_PRIORITY;
            hdr.vlan.drop_eligible = 0;
        }
        if (hdr.cn_tag.isValid()) {
            link_bytes = link_bytes + 4;
        }

        bit<32> quoted = sampled_length - link_bytes;
        if (quoted > MAX_QUOTED_BYTES) {
            quoted = MAX_QUOTED_BYTES;
        }
        hdr.cnm.quoted_length = (bit<16>)quoted;

        // bmv2 refuses a clone session with a length, so the cut is made here.
        truncate(link_bytes + CNM_HEADER_BYTES + quoted);
        notifications.count((bit<32>)meta.congested_port);
    }
}

#endif
