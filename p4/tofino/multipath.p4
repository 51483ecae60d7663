// Picks one of a route's next hops with no multiplication. Flows fall into 1024 buckets, and a
// table shares those out, so a member gets its share to within one bucket.

#ifndef QUENCH_TOFINO_MULTIPATH_P4
#define QUENCH_TOFINO_MULTIPATH_P4

#include "types.p4"
#include "../flow.p4"

// A CRC is linear, so a salt among its inputs would only rename the buckets, and the flows that one
// tier sends one way would stay together in the next. The salt chooses which bits are hashed again.
@noWarn("uninitialized-use")
control Bucket(inout headers_t hdr, in bit<32> salt, out bit<32> bucket) {
    HASHER(again, 32)

    bit<32> flow;

    STEP(choose_bits, flow = flow & salt)
    STEP(fold, HASH(again, bucket, flow))

    apply {
        FlowHash.apply(hdr, flow);
        choose_bits.apply();
        fold.apply();
    }
}

@noWarn("unused")
control Multipath(inout headers_t hdr, in bit<32> bucket, in bit<9> members, out bit<9> member) {
    @name(".quench_pick")
    action pick(@name("member") bit<9> number) {
        member = number;
    }

    @name(".quench_shares")
    table shares {
        key = {
            members:                  exact @name("size");
            ODD_KEY(16, bucket[9:0]): lpm   @name("bucket");
        }
        actions = { pick; }
        const default_action = pick(0);
        size = 2048;
    }

    apply {
        shares.apply();
    }
}

#endif
