// REM's marking (Athuraliya, Low, Li and Yin, "REM: Active Queue Management"), with the queue's
// depth as REM's price. The probability is 1 - exp(-gamma depth).

#ifndef QUENCH_REM_P4
#define QUENCH_REM_P4

#include "ecn.p4"
#include "types.p4"

// Gives 2^-x to within 0.00016, for an x below 32. Both are in units of 2^-31. The constants are the
// terms (ln 2)^n / n! of the Taylor series.
quench_probability_t quench_halved(in bit<64> x) {
    bit<64> part = x & 0x7fffffff;
    bit<64> sum = 20654775 - (part * 2863360 >> 31);
    sum = 119194166 - (part * sum >> 31);
    sum = 515882496 - (part * sum >> 31);
    sum = 1488522236 - (part * sum >> 31);
    sum = 2147483648 - (part * sum >> 31);
    return (quench_probability_t)(sum >> (bit<8>)(x >> 31));
}

// Decides whether a packet is to become CE. Not-ECT and CE packets are left as they are.
control QuenchRemMarker(in quench_port_t port, in quench_class_t class, in quench_depth_t depth,
                        in quench_ecn_t ecn, out bool mark, in quench_queue_t queue = 0) {
    // `halvings` is gamma / ln 2, in units of 2^-31.
    @name(".quench_price")
    action price(bit<32> halvings) {
        quench_probability_t draw;
        random(draw, 0, QUENCH_MAX_DRAW);
        bit<64> exponent = (bit<64>)halvings * (bit<64>)depth;
        quench_probability_t unmarked = quench_halved(exponent);
        mark = exponent >> 31 > 31 || draw >= unmarked;
    }

    @name(".quench_rem")
    table prices {
        key = {
            port:  exact @name("port");
            class: exact @name("class");
        }
        actions = { price; @defaultonly NoAction; }
        const default_action = NoAction;
        size = QUENCH_PORT_CLASSES;
    }

    apply {
        mark = false;
        if (ecn == QUENCH_ECN_ECT0 || ecn == QUENCH_ECN_ECT1) {
            prices.apply();
            if (mark) {
                quench_ecn_marks.count(QUENCH_QUEUE_INDEX(port, queue));
            }
        }
    }
}

#endif
