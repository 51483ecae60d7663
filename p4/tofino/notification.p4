// Turns the mirrored copy of a sampled frame into a notification, as <quench/notification.p4> does.
//
// The mirror cuts every copy to one length. So a few more of the sampled frame's bytes may follow
// the quote, as a trailer that no length field covers.

#ifndef QUENCH_TOFINO_NOTIFICATION_P4
#define QUENCH_TOFINO_NOTIFICATION_P4

#include "qcn.p4"
#include "types.p4"

// What the shortest Ethernet frame holds from its EtherType on, with two tags.
const bit<16> SAFE_QUOTE = 40;

// floor(63 Fb / FbMax), from the difference of two logarithms. It is off by one step at most.
@noWarn("uninitialized-use")
control Quantizer(in report_h report, out bit<6> feedback) {
    // That of Fb / FbMax, times 2^8.
    logarithm_t ratio;

    @name(".quench_divide")
    action divide(logarithm_t logarithm) {
        ratio = logarithm - report.fb_max;
    }

    @name(".quench_ratios")
    table ratios {
        key = { ODD_KEY(32, report.fb[29:0]): lpm @name("fb"); }
        actions = { divide; }
        const default_action = divide(0);
        size = 2048;
    }

    @name(".quench_quantize")
    action quantize(@name("feedback") bit<6> value) {
        feedback = value;
    }

    @name(".quench_feedback")
    table steps {
        key = { ratio: lpm @name("ratio"); }
        actions = { quantize; }
        const default_action = quantize(63);
        size = 512;
    }

    apply {
        ratios.apply();
        steps.apply();
    }
}

// Cells in the notification's 64-byte units, rounded down and saturated to 16 bits.
@noWarn("uninitialized-use")
control InUnits(in cells_t cells, out bit<16> units) {
    // A cell is 5 quarters of a unit on Tofino 1, and 11 on Tofino 2.
    int<32> quarters;
#if CELL_BYTES == 80
    STEP(shift, quarters = cells << 2)
    STEP(add, quarters = quarters + cells)
#else
    int<32> rest;
    STEP(shift, quarters = cells << 3; rest = cells << 1)
    STEP(add_one, rest = rest + cells)
    STEP(add, quarters = quarters + rest)
#endif

    apply {
        shift.apply();
#if CELL_BYTES != 80
        add_one.apply();
#endif
        add.apply();
        if (quarters[31:17] == 0 || quarters[31:17] == 0x7fff) {
            units = quarters[17:2];
        } else if (quarters < 0) {
            units = 0x8000;
        } else {
            units = 0x7fff;
        }
    }
}

@noWarn("uninitialized-use")
control Notifier(inout headers_t hdr, in report_h report) {
    // Indexed by the congested port, like the requests that it is compared with.
    @name(".quench_qcn_notifications") QUENCH_COUNTER(QUENCH_PORTS) notifications;

    InUnits() offset_in_units;
    InUnits() delta_in_units;

    cells_t delta;
    bit<16> quoted;

    @name(".quench_sign")
    action sign(bit<64> cpid, quench_mac_t mac) {
        hdr.quench.cnm.cpid = cpid;
        hdr.ethernet.source = mac;
    }

    @name(".quench_points")
    table points {
        key = { report.port[8:0]: exact @name("port"); }
        actions = { sign; }
        const default_action = sign(0, 0);
        size = 2 * SLOTS;
    }

    STEP(turn_round,
         hdr.quench.cnm.setValid();
         hdr.quench.cnm.version = 0;
         hdr.quench.cnm.reserved = 0;
         hdr.quench.cnm.sampled_priority = 0;
         hdr.quench.cnm.padding = 0;
         hdr.quench.cnm.sampled_destination = hdr.ethernet.destination;
         hdr.quench.cnm.sampled_ethertype = hdr.ethertype.value;
         hdr.ethernet.destination = report.sender;
         hdr.ethertype.value = QUENCH_ETHERTYPE_CNM;
         delta = report.delta >> DEPTH_SHIFT)
    STEP(raise_priority,
         hdr.quench.cnm.sampled_priority = hdr.vlan.priority;
         hdr.vlan.priority = NOTIFICATION_PRIORITY;
         hdr.vlan.drop_eligible = 0)
    STEP(add_udp,
         hdr.cn_tag.setInvalid();
         hdr.quench.udp.setValid();
         hdr.quench.udp.ports = QUENCH_QCN_PORT ++ QUENCH_QCN_PORT;
         hdr.quench.udp.length = quoted + (bit<16>)(QUENCH_CNM_BYTES + 8);
         hdr.quench.udp.checksum = 0)

    apply {
        turn_round.apply();
        points.apply();
        notifications.count((bit<32>)report.port);
        Quantizer.apply(report, hdr.quench.cnm.feedback);
        offset_in_units.apply(report.offset, hdr.quench.cnm.queue_offset);
        delta_in_units.apply(delta, hdr.quench.cnm.queue_delta);
        if (hdr.vlan.isValid()) {
            raise_priority.apply();
        }

        // The copy does not know the frame's length, so the IP header tells it.
        if (hdr.ipv4.isValid()) {
            quoted = hdr.ipv4.total_length + 2;
        } else if (hdr.ipv6.isValid()) {
            quoted = hdr.ipv6.payload_length + 42;
        } else {
            quoted = SAFE_QUOTE;
        }
        if (quoted[15:6] != 0) {
            quoted = (bit<16>)QUENCH_MAX_QUOTE;
        }
        hdr.quench.cnm.quoted_length = quoted;

        if (report.kind == REPORT_ROUTED) {
            add_udp.apply();
            if (hdr.ipv4.isValid()) {
                QuenchOverIpv4.apply(hdr.quench, hdr.ipv4.source, hdr.ipv4.destination);
                hdr.quench.ipv4.total_length = quoted + (bit<16>)(QUENCH_CNM_BYTES + 28);
                hdr.ethertype.value = ETHERTYPE_IPV4;
            } else {
                QuenchOverIpv6.apply(hdr.quench, hdr.ipv6.source, hdr.ipv6.destination);
                hdr.quench.ipv6.payload_length = quoted + (bit<16>)(QUENCH_CNM_BYTES + 8);
                hdr.ethertype.value = ETHERTYPE_IPV6;
            }
        }
    }
}

#endif
