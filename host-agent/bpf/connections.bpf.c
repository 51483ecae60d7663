// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// Gives the policy's sender to each new TCP connection into the fabric, and lists the live ones.
//
// A connection asks for ECN with the algorithm that the host gave it. It gets the sender only once
// it is established, so a peer that refuses ECN changes nothing.

#include "scope.h"

char LICENSE[] __attribute__((section("license"))) = "Dual BSD/GPL";

// The values of `settings.ecn`. DCTCP sends its SYN and SYN-ACK with ECT (RFC 8257, section 3.6),
// and classic ECN must not (RFC 3168, section 6.1.1).
enum { NO_ECN, DCTCP_ECN, CLASSIC_ECN };

// The start of that of linux/bpf.h, which is stable ABI.
struct bpf_sock_ops {
	volatile u32 op, reply, unused[16], is_fullsock, snd_cwnd, srtt_us, cb_flags;
	volatile u32 state, rtt_min, snd_ssthresh, rcv_nxt, snd_nxt, snd_una, mss_cache, ecn_flags;
};

enum { ACTIVE_ESTABLISHED = 4, PASSIVE_ESTABLISHED = 5, NEEDS_ECN = 6 };
enum { ECN_FIELD = 3 };
enum { HDR_OPT_LEN = 14, WRITE_HDR_OPT_FLAG = 1 << 6 };

struct handshake {
	// The host's algorithm, once the sender has taken its place.
	char replaced[NAME_BYTES];
	// Whether another program had asked for the HDR_OPT_LEN callback already.
	u32 had_callback;
};

// By the socket's cookie: the connections that this host is opening under classic ECN, and those
// that it is accepting from a DCTCP peer.
TABLE(handshakes, LRU_HASH, 0, 1 << 14, u64, struct handshake);

static long (*const bpf_map_update_elem)(void *map, void *key, void *value, u64 flags) = (void *)2;
static long (*const bpf_map_delete_elem)(void *map, void *key) = (void *)3;
static u64 (*const bpf_get_current_pid_tgid)(void) = (void *)14;
static u64 (*const bpf_get_socket_cookie)(void *socket) = (void *)46;
static long (*const bpf_getsockopt)(void *socket, int level, int name, void *value, int length) =
	(void *)57;
static long (*const bpf_sock_ops_cb_flags_set)(void *context, int flags) = (void *)59;
static long (*const bpf_seq_write)(void *file, void *data, u32 length) = (void *)127;
static struct socket *(*const bpf_sock_from_file)(void *file) = (void *)162;

// The context's own `sk` is NULL for a request socket, so this reads the kernel's form of it.
INLINE struct sock *socket_of(struct bpf_sock_ops *context)
{
	return READ(((struct bpf_sock_ops_kern *)context)->sk);
}

// Whether the connection is in scope, and neither its program nor a locked route has chosen.
INLINE int is_wanted(struct bpf_sock_ops *context, struct settings *given)
{
	struct sock *sk = socket_of(context);
	struct inet_connection_sock *owner =
		context->is_fullsock ? (void *)sk : (void *)READ(sk->__sk_common.skc_listener);

	return !READ_BITS(owner, icsk_ca_setsockopt) && !READ_BITS(owner, icsk_ca_dst_locked) &&
	       is_in_scope(sk, given);
}

INLINE void set_algorithm(struct bpf_sock_ops *context, char *name)
{
	bpf_setsockopt(context, SOL_TCP, TCP_CONGESTION, name, NAME_BYTES);
}

// Linux asks before it sends a SYN, and a yes also sets ECT on that.
INLINE int asks_for_ecn(struct bpf_sock_ops *context, struct settings *given)
{
	if (given->ecn == CLASSIC_ECN) {
		struct handshake handshake = { .had_callback = context->cb_flags & WRITE_HDR_OPT_FLAG };
		u64 cookie = bpf_get_socket_cookie(context);

		bpf_map_update_elem(&handshakes, &cookie, &handshake, 0);
		bpf_sock_ops_cb_flags_set(context, context->cb_flags | WRITE_HDR_OPT_FLAG);
	}
	return 1;
}

// Linux asks before it would refuse ECN to a SYN that it has received, when the request has no
// window yet. It asks again before it sends the SYN-ACK, and then a yes only sets ECT on that.
//
// DCTCP and classic ECN echo marks differently, and only DCTCP's SYN has ECT. Linux refuses such a
// SYN by itself, and accepts a classic one unless `tcp_ecn` is 0.
INLINE int accepts_ecn(struct bpf_sock_ops *context, struct settings *given)
{
	struct sock_common *request = (void *)socket_of(context);
	int is_first = !READ(request->skc_rcv_wnd);
	struct handshake handshake = {};
	u64 cookie;

	if (given->ecn == CLASSIC_ECN) {
		struct net *net = READ(request->skc_net.net);

		return is_first && !READ(net->ipv4.sysctl_tcp_ecn);
	}
	// The SYN's ECT is not known at first, and under Fast Open the connection is made before it is.
	cookie = bpf_get_socket_cookie(context);
	if (is_first || (READ_BITS((struct inet_request_sock *)request, ecn_ok) &&
			 READ(((struct tcp_request_sock *)request)->syn_tos) & ECN_FIELD)) {
		bpf_map_update_elem(&handshakes, &cookie, &handshake, 0);
		return 1;
	}
	bpf_map_delete_elem(&handshakes, &cookie);
	return 0;
}

INLINE int needs_ecn(struct bpf_sock_ops *context, struct settings *given)
{
	if (given->ecn == NO_ECN || !is_wanted(context, given))
		return 0;
	if (context->is_fullsock)
		return asks_for_ecn(context, given);
	return accepts_ecn(context, given);
}

// This runs while the SYN is built. Only a change of algorithm clears ECT on a TCP socket, so a
// classic sender takes over here, and hands back if the peer refuses.
INLINE void clear_ect(struct bpf_sock_ops *context, struct settings *given)
{
	u64 cookie = bpf_get_socket_cookie(context);
	struct handshake *handshake = bpf_map_lookup_elem(&handshakes, &cookie);

	if (!handshake || handshake->replaced[0])
		return;
	if (!handshake->had_callback)
		bpf_sock_ops_cb_flags_set(context, context->cb_flags & ~WRITE_HDR_OPT_FLAG);
	bpf_getsockopt(context, SOL_TCP, TCP_CONGESTION, handshake->replaced, NAME_BYTES);
	set_algorithm(context, given->algorithm);
}

INLINE void choose(struct bpf_sock_ops *context, struct settings *given)
{
	int can_run = given->ecn == NO_ECN || context->ecn_flags & (TCP_ECN_CLASSIC | TCP_ECN_ACCURATE);
	u64 cookie = bpf_get_socket_cookie(context);
	struct handshake *handshake = bpf_map_lookup_elem(&handshakes, &cookie);

	if (given->ecn == DCTCP_ECN && context->op == PASSIVE_ESTABLISHED && !handshake)
		can_run = 0;
	if (handshake && handshake->replaced[0])
		set_algorithm(context, can_run ? given->algorithm : handshake->replaced);
	else if (can_run && is_wanted(context, given))
		set_algorithm(context, given->algorithm);
	if (handshake)
		bpf_map_delete_elem(&handshakes, &cookie);
}

__attribute__((section("sockops"), used)) int quench_choose(struct bpf_sock_ops *context)
{
	struct settings *given = current_settings();
	u32 op = context->op;

	if (!given)
		return 1;
	// A no is left unsaid, so that it does not undo the yes of another program on the cgroup.
	if (op == NEEDS_ECN && needs_ecn(context, given))
		context->reply = 1;
	else if (op == HDR_OPT_LEN && context->is_fullsock && context->state == TCP_SYN_SENT)
		clear_ect(context, given);
	else if (op == ACTIVE_ESTABLISHED || op == PASSIVE_ESTABLISHED)
		choose(context, given);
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
// The arguments are those of struct bpf_iter__task_file. It leaves out the agent's own connections.
__attribute__((section("iter/task_file"), used)) int quench_list(u64 *arguments)
{
	struct bpf_iter_meta *meta = (void *)arguments[0];
	struct task_struct *task = (void *)arguments[1];
	struct file *file = (void *)arguments[3];
	struct tcp_congestion_ops *algorithm;
	struct connection connection;
	struct settings *given;
	struct socket *socket;
	struct sock *sk;

	if (!task || !file || !(socket = bpf_sock_from_file(file)))
		return 0;
	sk = READ(socket->sk);
	if (!is_established_tcp(sk) || task->tgid == bpf_get_current_pid_tgid() >> 32)
		return 0;
	if (!(given = current_settings()) || !is_in_scope(sk, given))
		return 0;
	connection.inode = file->f_inode->i_ino;
	algorithm = READ(((struct inet_connection_sock *)sk)->icsk_ca_ops);
	bpf_probe_read_kernel(connection.algorithm, NAME_BYTES, algorithm->name);
	bpf_seq_write(meta->seq, &connection, sizeof(connection));
	return 0;
}
