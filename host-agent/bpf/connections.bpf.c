// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// Two programs: `quench_choose` sets the policy's sender (its TCP congestion control) on each new
// connection into the fabric, and `quench_list` lists the established ones.
//
// A connection negotiates ECN while it still has the host's default algorithm. It gets the sender
// only once it is established, so a connection whose peer refuses ECN keeps the default.

#include "scope.h"

char LICENSE[] __attribute__((section("license"))) = "Dual BSD/GPL";

// The values of `settings.ecn`. DCTCP sends its SYN and SYN-ACK with ECT (RFC 8257, section 3.6),
// and classic ECN must not (RFC 3168, section 6.1.1).
enum { NO_ECN, DCTCP_ECN, CLASSIC_ECN };

// The first fields of `struct bpf_sock_ops` in linux/bpf.h, which is stable ABI.
struct bpf_sock_ops {
	volatile u32 op, reply, unused[16], is_fullsock, snd_cwnd, srtt_us, cb_flags;
	volatile u32 state, rtt_min, snd_ssthresh, rcv_nxt, snd_nxt, snd_una, mss_cache, ecn_flags;
};

enum { ACTIVE_ESTABLISHED = 4, PASSIVE_ESTABLISHED = 5, NEEDS_ECN = 6 };
enum { ECN_FIELD = 3 };
enum { HDR_OPT_LEN = 14, WRITE_HDR_OPT_FLAG = 1 << 6 };

struct handshake {
	// The name of the host's default algorithm, once the sender has replaced it.
	char replaced[NAME_BYTES];
	// Whether another program had asked for the HDR_OPT_LEN callback already.
	u32 had_callback;
};

// The handshakes in progress, by socket cookie: the connections that this host is opening under
// classic ECN, and those that it is accepting from a DCTCP peer.
TABLE(handshakes, LRU_HASH, 0, 1 << 14, u64, struct handshake);

static long (*const bpf_map_delete_elem)(void *map, void *key) = (void *)3;
static u64 (*const bpf_get_current_pid_tgid)(void) = (void *)14;
static u64 (*const bpf_get_socket_cookie)(void *socket) = (void *)46;
static long (*const bpf_getsockopt)(void *socket, int level, int name, void *value, int length) =
	(void *)57;
static long (*const bpf_sock_ops_cb_flags_set)(void *context, int flags) = (void *)59;
static long (*const bpf_seq_write)(void *file, void *data, u32 length) = (void *)127;
static struct socket *(*const bpf_sock_from_file)(void *file) = (void *)162;

// The context's `sk` is NULL for a request socket, so this reads the kernel's internal context.
INLINE struct sock *socket_of(struct bpf_sock_ops *context)
{
	return READ(((struct bpf_sock_ops_kern *)context)->sk);
}

// Whether the connection is in scope, and neither the application nor a route with `congctl lock`
// has chosen its algorithm.
INLINE int should_set_algorithm(struct bpf_sock_ops *context, struct settings *config)
{
	struct sock *sk = socket_of(context);
	struct inet_connection_sock *owner =
		context->is_fullsock ? (void *)sk : (void *)READ(sk->__sk_common.skc_listener);

	return !READ_BITS(owner, icsk_ca_setsockopt) && !READ_BITS(owner, icsk_ca_dst_locked) &&
	       is_in_scope(sk, config);
}

INLINE void set_algorithm(struct bpf_sock_ops *context, char *name)
{
	bpf_setsockopt(context, SOL_TCP, TCP_CONGESTION, name, NAME_BYTES);
}

// Answers NEEDS_ECN for an outgoing SYN. If the answer is 1, Linux also sets ECT on the SYN.
INLINE int asks_for_ecn(struct bpf_sock_ops *context, struct settings *config)
{
	if (config->ecn == CLASSIC_ECN) {
		struct handshake handshake = { .had_callback = context->cb_flags & WRITE_HDR_OPT_FLAG };
		u64 cookie = bpf_get_socket_cookie(context);

		bpf_map_update_elem(&handshakes, &cookie, &handshake, 0);
		bpf_sock_ops_cb_flags_set(context, context->cb_flags | WRITE_HDR_OPT_FLAG);
	}
	return 1;
}

// Answers NEEDS_ECN for an incoming connection. Linux first asks when it is about to refuse ECN to
// a received SYN, and at that time the request socket has no receive window. It asks again before
// it sends the SYN-ACK, and then an answer of 1 only sets ECT on the SYN-ACK.
//
// DCTCP and classic ECN echo marks differently, and only DCTCP's SYN has ECT. Linux refuses such a
// SYN by itself, and accepts a classic one unless `tcp_ecn` is 0.
INLINE int accepts_ecn(struct bpf_sock_ops *context, struct settings *config)
{
	struct sock_common *request = (void *)socket_of(context);
	int is_first = !READ(request->skc_rcv_wnd);
	struct handshake handshake = {};
	u64 cookie;

	if (config->ecn == CLASSIC_ECN) {
		struct net *net = READ(request->skc_net.net);

		return is_first && !READ(net->ipv4.sysctl_tcp_ecn);
	}
	// The first call cannot see whether the SYN had ECT, and with Fast Open the connection is
	// created before the second. So the first call records the handshake, and the second may
	// delete it.
	cookie = bpf_get_socket_cookie(context);
	if (is_first || (READ_BITS((struct inet_request_sock *)request, ecn_ok) &&
			 READ(((struct tcp_request_sock *)request)->syn_tos) & ECN_FIELD)) {
		bpf_map_update_elem(&handshakes, &cookie, &handshake, 0);
		return 1;
	}
	bpf_map_delete_elem(&handshakes, &cookie);
	return 0;
}

INLINE int needs_ecn(struct bpf_sock_ops *context, struct settings *config)
{
	if (config->ecn == NO_ECN || !should_set_algorithm(context, config))
		return 0;
	if (context->is_fullsock)
		return asks_for_ecn(context, config);
	return accepts_ecn(context, config);
}

// Clears ECT while a classic SYN is being built. Only a change of algorithm clears ECT on a TCP
// socket, so the sender is set here already. `choose_algorithm` restores the default if the peer
// refuses ECN.
INLINE void clear_ect(struct bpf_sock_ops *context, struct settings *config)
{
	u64 cookie = bpf_get_socket_cookie(context);
	struct handshake *handshake = bpf_map_lookup_elem(&handshakes, &cookie);

	if (!handshake || handshake->replaced[0])
		return;
	if (!handshake->had_callback)
		bpf_sock_ops_cb_flags_set(context, context->cb_flags & ~WRITE_HDR_OPT_FLAG);
	bpf_getsockopt(context, SOL_TCP, TCP_CONGESTION, handshake->replaced, NAME_BYTES);
	set_algorithm(context, config->algorithm);
}

INLINE void choose_algorithm(struct bpf_sock_ops *context, struct settings *config)
{
	int can_run = config->ecn == NO_ECN ||
		      context->ecn_flags & (TCP_ECN_CLASSIC | TCP_ECN_ACCURATE);
	u64 cookie = bpf_get_socket_cookie(context);
	struct handshake *handshake = bpf_map_lookup_elem(&handshakes, &cookie);

	if (config->ecn == DCTCP_ECN && context->op == PASSIVE_ESTABLISHED && !handshake)
		can_run = 0;
	if (handshake && handshake->replaced[0])
		set_algorithm(context, can_run ? config->algorithm : handshake->replaced);
	else if (can_run && should_set_algorithm(context, config))
		set_algorithm(context, config->algorithm);
	if (handshake)
		bpf_map_delete_elem(&handshakes, &cookie);
}

__attribute__((section("sockops"), used)) int quench_choose(struct bpf_sock_ops *context)
{
	struct settings *config = current_settings();
	u32 op = context->op;

	if (!config)
		return 1;
	// The reply is never set to 0, which would override another program on the cgroup that set
	// it to 1.
	if (op == NEEDS_ECN && needs_ecn(context, config))
		context->reply = 1;
	else if (op == HDR_OPT_LEN && context->is_fullsock && context->state == TCP_SYN_SENT)
		clear_ect(context, config);
	else if (op == ACTIVE_ESTABLISHED || op == PASSIVE_ESTABLISHED)
		choose_algorithm(context, config);
	return 1;
}

struct connection {
	u64 inode;
	char algorithm[NAME_BYTES];
};

INLINE int is_established_tcp(struct sock *sk)
{
	u32 family = READ(sk->__sk_common.skc_family);

	return (family == AF_INET || family == AF_INET6) && READ(sk->sk_type) == SOCK_STREAM &&
	       READ(sk->sk_protocol) == SOL_TCP && READ(sk->__sk_common.skc_state) == TCP_ESTABLISHED;
}

// Linux calls this for each open file of each process, so it sees the sockets of containers too.
// The arguments are those of struct bpf_iter__task_file. The agent's own connections are skipped.
__attribute__((section("iter/task_file"), used)) int quench_list(u64 *arguments)
{
	struct bpf_iter_meta *meta = (void *)arguments[0];
	struct task_struct *task = (void *)arguments[1];
	struct file *file = (void *)arguments[3];
	struct tcp_congestion_ops *algorithm;
	struct connection connection;
	struct settings *config;
	struct socket *socket;
	struct sock *sk;

	if (!task || !file || !(socket = bpf_sock_from_file(file)))
		return 0;
	sk = READ(socket->sk);
	if (!is_established_tcp(sk) || task->tgid == bpf_get_current_pid_tgid() >> 32)
		return 0;
	if (!(config = current_settings()) || !is_in_scope(sk, config))
		return 0;
	connection.inode = file->f_inode->i_ino;
	algorithm = READ(((struct inet_connection_sock *)sk)->icsk_ca_ops);
	bpf_probe_read_kernel(connection.algorithm, NAME_BYTES, algorithm->name);
	bpf_seq_write(meta->seq, &connection, sizeof(connection));
	return 0;
}
