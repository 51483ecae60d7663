// SPDX-License-Identifier: (BSD-2-Clause OR GPL-2.0-only)
// The kernel types that connections.bpf.c needs in order to get from a file to its socket, and from
// a socket to its interface. Their offsets are relocated at load time, as in kernel.h.
#pragma once

#include "kernel.h"

struct list_head {
	struct list_head *next, *prev;
} RELOCATED;

struct net {
	struct ns_common {
		u32 inum;
	} RELOCATED ns;
	struct netns_ipv4 {
		u8 sysctl_tcp_ecn;
	} RELOCATED ipv4;
	struct list_head dev_base_head;
} RELOCATED;

struct net_device {
	int ifindex;
	struct {
		struct net *net;
	} RELOCATED nd_net;
	struct list_head dev_list;
	struct {
		struct list_head lower;
	} RELOCATED adj_list;
} RELOCATED;

struct netdev_adjacent {
	struct net_device *dev;
	struct list_head list;
} RELOCATED;

struct dst_entry {
	struct net_device *dev;
} RELOCATED;

struct inet_request_sock {
	unsigned short ecn_ok : 1;
} RELOCATED;

struct tcp_request_sock {
	u8 syn_tos;
} RELOCATED;

struct tcp_congestion_ops {
	char name[16];
} RELOCATED;

struct bpf_sock_ops_kern {
	struct sock *sk;
} RELOCATED;

struct socket {
	struct sock *sk;
} RELOCATED;

struct file {
	struct inode {
		unsigned long i_ino;
	} RELOCATED *f_inode;
} RELOCATED;

struct task_struct {
	int tgid;
} RELOCATED;

struct bpf_iter_meta {
	struct seq_file *seq;
} RELOCATED;

enum { AF_INET = 2, AF_INET6 = 10 };
enum { SOCK_STREAM = 1 };
enum { TCP_ESTABLISHED = 1, TCP_SYN_SENT = 2, TCP_NEW_SYN_RECV = 12 };
enum { TYPE_SIZE = 1 };
