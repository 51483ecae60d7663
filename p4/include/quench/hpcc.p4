// The switch's half of "HPCC: High Precision Congestion Control", by Li and others: each port adds a
// record of its load to a packet as it leaves.
//
// The paper's record has bytes, and one of a few rates. This one has the times that those bytes take
// on the link, which is all that the sender needs, and so it suits a link of any rate.

#ifndef QUENCH_HPCC_P4
#define QUENCH_HPCC_P4

#include "port_state.p4"
#include "types.p4"

// RFC 3692 sets this IP protocol aside for experiments.
const bit<8> QUENCH_PROTOCOL_HPCC = 254;

// This header sits between IP and the transport header. A record has three times in nanoseconds:
// 22 bits of the clock, 22 bits of how long the port has been sending, and 20 bits of how long its
// queue takes to drain. The first two wrap round.
header quench_hpcc_h {
    bit<8>  protocol;
    // An ACK echoes the records of the data, and no port changes them.
    bit<1>  is_echo;
    // How many ports have added a record. Only those of the last five are kept, the latest first.
    bit<7>  hops;
    bit<64> record0;
    bit<64> record1;
    bit<64> record2;
    bit<64> record3;
    bit<64> record4;
}

// Apply it in egress to each packet whose `hpcc` header is valid.
control QuenchHpcc(in quench_port_t port, inout quench_hpcc_h hpcc) {
    // `per_byte` is the time of one byte on the link, in units of 2^-24 ns.
    @name(".quench_stamp")
    action stamp(bit<64> per_byte) {
        hpcc.hops = hpcc.hops |+| 1;
        hpcc.record4 = hpcc.record3;
        hpcc.record3 = hpcc.record2;
        hpcc.record2 = hpcc.record1;
        hpcc.record1 = hpcc.record0;

        bit<64> value;
        quench_port_state.read(value, QUENCH_QUEUED_BYTES);
        hpcc.record0 = value * per_byte >> 24;
        if (hpcc.record0 > 0xfffff) {
            hpcc.record0 = 0xfffff;
        }
        quench_port_state.read(value, QUENCH_SENT_BYTES);
        hpcc.record0[41:20] = (value * per_byte)[45:24];
        quench_port_state.read(value, QUENCH_EGRESS_NANOSECONDS);
        hpcc.record0[63:42] = value[21:0];
    }

    @name(".quench_hpcc")
    table links {
        key = { port: exact @name("port"); }
        actions = { stamp; @defaultonly NoAction; }
        const default_action = NoAction;
        size = QUENCH_PORTS;
    }

    apply {
        if (hpcc.is_echo == 0) {
            links.apply();
        }
    }
}

#endif
