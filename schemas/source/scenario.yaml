# The definitions of a scenario file. See values.yaml.

scenario:
  description: A topology, a policy and traffic.
  type: object
  additionalProperties: false
  required: [topology]
  properties:
    version: {$ref: "#/definitions/version", description: The version of the file format.}
    topology: {$ref: "#/definitions/topology", description: The switches and the hosts.}
    policy:
      $ref: "#/definitions/pathOrPolicy"
      description: A path from this file's folder, or the policy itself. Without one, tail drop and CUBIC.
    changes:
      description: Policies that take over during the run.
      anyOf:
        - {type: [array, "null"], maxItems: 1000, items: {$ref: "#/definitions/change"}}
        - {$ref: "#/definitions/change"}
    traffic:
      description: The flows, at most 1000 in the lab and 10000 in the simulator.
      anyOf:
        - {type: [array, "null"], items: {$ref: "#/definitions/traffic"}}
        - {$ref: "#/definitions/traffic"}
    workloads:
      description: Many TCP flows with sizes, drawn at random or read from a file. The lab refuses them.
      anyOf:
        - {type: [array, "null"], maxItems: 64, items: {$ref: "#/definitions/workload"}}
        - {$ref: "#/definitions/workload"}
    tcp:
      description: The TCP of simulated hosts. The lab refuses it.
      type: object
      additionalProperties: false
      properties:
        min_rto:
          $ref: "#/definitions/time"
          description: The least that a timeout waits beyond the round trip. The default is 200 ms.
        ack_every:
          description: A receiver acknowledges at least every so many segments. The default is 2.
          anyOf: [{type: integer, minimum: 1, maximum: 64}, {$ref: "#/definitions/digits"}]
        initial_window: {$ref: "#/definitions/queue", description: The default is 10 pkt.}
        initial_threshold: {$ref: "#/definitions/queue", description: "Slow start ends at this window, if not before."}
        fast_span:
          $ref: "#/definitions/fraction"
          description: FAST measures only its newest window, and for this part of a round trip.
    duration:
      $ref: "#/definitions/time"
      description: The length of the run, with its warm-up. The default is 20 s.
    warmup: {$ref: "#/definitions/time", description: The start of the run that no figure includes.}
pathOrPolicy:
  anyOf: [{$ref: "#/definitions/path"}, {$ref: "#/definitions/policy"}]
topology:
  type: object
  additionalProperties: false
  oneOf:
    - required: [kind, senders, rate, buffer]
    - required: [kind, leaves, spines, hosts_per_leaf, rate, buffer]
    - required: [kind, switches, hosts_per_switch, rate, buffer]
    - required: [kind, k, rate, buffer]
    - {required: [fabric], maxProperties: 1}
  not:
    anyOf: [{required: [rtt, rtts]}, {required: [rtt, link_delay]}, {required: [rtts, link_delay]}]
  properties:
    kind:
      description: A star is one switch. A leaf-spine and a fat tree are routed. The last host is the receiver.
      anyOf:
        - {enum: [star, leaf-spine, dumbbell, parking-lot, fat-tree]}
        - {type: string, pattern: "^([sS][tT][aA][rR]|[lL][eE][aA][fF]-[sS][pP][iI][nN][eE]|[dD][uU][mM][bB][bB][eE][lL][lL]|[pP][aA][rR][kK][iI][nN][gG]-[lL][oO][tT]|[fF][aA][tT]-[tT][rR][eE][eE])$"}
    senders:
      description: The hosts of a star beside the receiver, or of a dumbbell's first switch.
      anyOf: [{type: integer, minimum: 1, maximum: 250}, {$ref: "#/definitions/digits"}]
    receivers:
      description: The hosts of a dumbbell's second switch. The default is `senders`.
      anyOf: [{type: integer, minimum: 1, maximum: 250}, {$ref: "#/definitions/digits"}]
    leaves:
      description: The switches that have hosts. The senders are the hosts of all but the last.
      anyOf: [{type: integer, minimum: 2, maximum: 64}, {$ref: "#/definitions/digits"}]
    spines:
      description: The switches that each have a link to every leaf.
      anyOf: [{type: integer, minimum: 1, maximum: 16}, {$ref: "#/definitions/digits"}]
    hosts_per_leaf:
      description: The hosts of each leaf, at most 4096 in all.
      anyOf: [{type: integer, minimum: 1, maximum: 250}, {$ref: "#/definitions/digits"}]
    switches:
      description: The switches of a parking lot. The senders are the hosts of all but the last.
      anyOf: [{type: integer, minimum: 2, maximum: 64}, {$ref: "#/definitions/digits"}]
    hosts_per_switch:
      description: The hosts of each, at most 4096 in all.
      anyOf: [{type: integer, minimum: 1, maximum: 250}, {$ref: "#/definitions/digits"}]
    k:
      description: The ports of each of a fat tree's switches. It has k^3 / 4 hosts.
      anyOf: [{type: integer, minimum: 2, maximum: 24, multipleOf: 2}, {$ref: "#/definitions/digits"}]
    rate: {$ref: "#/definitions/rate", description: Every link's.}
    uplink_rate: {$ref: "#/definitions/rate", description: "In place of `rate`, between switches."}
    rtt:
      $ref: "#/definitions/time"
      description: The round trip between any two hosts. In a star and a dumbbell, it is that between a sender and a receiver.
    rtts:
      description: In place of `rtt`, the round trip that each sender's own link adds.
      anyOf: [{type: array, items: {$ref: "#/definitions/time"}}, {$ref: "#/definitions/time"}]
    link_delay: {$ref: "#/definitions/time", description: "In place of `rtt`, the delay of every link, one way."}
    buffer: {$ref: "#/definitions/queue", description: Every port's.}
    packet_size:
      $ref: "#/definitions/size"
      description: The IP packet, 68 to 9216 B. The default is 1500 B.
    fabric:
      $ref: "#/definitions/path"
      description: In place of all other keys, the path of a fabric file from this file's folder.
change:
  type: object
  additionalProperties: false
  required: [at, policy]
  properties:
    at: {$ref: "#/definitions/time", description: From the start of the run.}
    policy: {$ref: "#/definitions/pathOrPolicy", description: "A path, or the policy itself."}
traffic:
  type: object
  additionalProperties: false
  required: [kind, from, to]
  dependencies: {burst: [pause], pause: [burst]}
  properties:
    kind:
      description: The transport.
      anyOf: [{enum: [tcp, udp]}, {type: string, pattern: "^([tT][cC]|[uU][dD])[pP]$"}]
    from: {$ref: "#/definitions/names", description: "`senders`, `receivers`, `receiver` or hosts."}
    to: {$ref: "#/definitions/names", description: "`senders`, `receivers`, `receiver` or hosts."}
    pairs:
      description: Each of `from` sends to all of `to` (the default), or only to the one in its own place.
      anyOf: [{enum: [all, in-order]}, {type: string, pattern: "^([aA][lL][lL]|[iI][nN]-[oO][rR][dD][eE][rR])$"}]
    count:
      description: The flows for each pair of hosts. The default is 1.
      anyOf: [{type: integer, minimum: 1, maximum: 10000}, {$ref: "#/definitions/digits"}]
    rate: {$ref: "#/definitions/rate", description: What UDP offers. The default is the link's rate.}
    sender: {$ref: "#/definitions/sender", description: "For TCP, in place of the host's sender."}
    dscp: {$ref: "#/definitions/dscp", description: The DSCP of the packets. The default is 0.}
    start: {$ref: "#/definitions/time", description: From the start of the run.}
    stop: {$ref: "#/definitions/time", description: When the flow leaves. The lab refuses it.}
    size: {$ref: "#/definitions/size", description: The payload. A flow with none lasts to the end.}
    stagger: {$ref: "#/definitions/time", description: Each flow starts so long after the one before.}
    steps:
      description: "For `sender: fixed`, the window's changes."
      anyOf:
        - {type: [array, "null"], items: {$ref: "#/definitions/step"}}
        - {$ref: "#/definitions/step"}
    burst: {$ref: "#/definitions/time", description: The mean time for which on/off UDP sends.}
    pause: {$ref: "#/definitions/time", description: The mean time for which it rests.}
step:
  type: object
  additionalProperties: false
  required: [at, window]
  properties:
    at: {$ref: "#/definitions/time", description: From the start of the run.}
    window: {$ref: "#/definitions/queue", description: "The new window, in packets."}
workload:
  type: object
  additionalProperties: false
  oneOf: [{required: [sizes, load]}, {required: [trace]}]
  properties:
    sizes: {$ref: "#/definitions/path", description: A file with the distribution of the flows' sizes.}
    load: {$ref: "#/definitions/fraction", description: "The payload that each source offers, as a part of its link."}
    from: {$ref: "#/definitions/names", description: The sources. The default is every host.}
    to: {$ref: "#/definitions/names", description: The sinks. The default is every host.}
    trace: {$ref: "#/definitions/path", description: "In place of those four, a file of flows."}
    columns:
      $ref: "#/definitions/names"
      description: The trace's form, which is `hpcc`, `conweave` or `ns3-rdma`, or a name for each of its columns. By default its heading or its values tell.
    unit:
      description: What the file's sizes count, which is `B`, `KB`, `pkt` or a size such as `1460 B`. Sizes in three columns or in Homa's form need it.
      type: string
    sender: {$ref: "#/definitions/sender", description: In place of the hosts' sender.}
    dscp: {$ref: "#/definitions/dscp", description: The DSCP of the packets. The default is 0.}
    start: {$ref: "#/definitions/time", description: When the first flow may begin.}
    stop: {$ref: "#/definitions/time", description: No flow begins after this.}
