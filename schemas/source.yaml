# The definitions of the three JSON Schemas. Each published file takes those that it needs.
# After a change, run: WRITE_SCHEMAS=1 cargo test -p quench-policy --test schemas
#
# A schema checks keys and kinds of value. `quench policy check` also checks units, ranges and names.

# Values

version:
  description: The version of the file format.
  enum: [1, "1"]
digits:
  description: A whole number in quotes.
  type: string
  pattern: '^\s*(\+?[0-9]+(\.0)?|0x[0-9a-fA-F]+)\s*$'
name:
  type: [string, number, boolean]
  minLength: 1
  maxLength: 64
names:
  anyOf:
    - {$ref: "#/definitions/name"}
    - {type: array, minItems: 1, items: {$ref: "#/definitions/name"}}
path:
  type: string
  minLength: 1
address:
  type: string
  pattern: '.:[0-9]+\s*$'
  examples: ["127.0.0.1:9559", "[fd00::1]:9559"]
mac:
  type: [string, number]
  examples: ["02:00:00:00:00:09", "0200.0000.0009"]
rate:
  type: string
  pattern: '^\s*\+?[0-9._].*[bB]'
  examples: [100 Mb/s, 10Gbps, 10gbit]
size:
  type: string
  pattern: '^\s*\+?[0-9._].*[bB]'
  examples: [1500 B, 4 KiB]
time:
  anyOf:
    - {type: string, pattern: '^\s*\+?[0-9._].*[a-zA-Z]\s*$'}
    - {enum: [0, "0"]}
  examples: [200 us, 2 ms]
queue:
  type: string
  pattern: '^\s*\+?[0-9._].*[a-zA-Z]\s*$'
  examples: [20 pkt, 30 KB, 2 ms]
fraction:
  type: [string, number]
  minimum: 0
  pattern: '^\s*\+?[0-9._½¼⅛]'
  examples: [1/16, 6.25%, 0.0625, 2^-4]
dscp:
  anyOf:
    - {type: integer, minimum: 0, maximum: 63}
    - {$ref: "#/definitions/digits"}
    - {type: string, pattern: "^([eE][fF]|[cC][sS][0-7]|[aA][fF][1-4][1-3])$"}
  examples: [26, ef, af31, cs3]

# Policy

policy:
  description: Named profiles, and rules that bind them to ports.
  type: [object, "null"]
  additionalProperties: false
  properties:
    version: {$ref: "#/definitions/version", description: The version of the file format.}
    profiles:
      description: What switches and hosts do, by name.
      type: [object, "null"]
      additionalProperties: {$ref: "#/definitions/profile"}
    apply:
      description: The rules. For each switch, port and DSCP, the last that matches wins whole.
      anyOf:
        - {type: [array, "null"], items: {$ref: "#/definitions/rule"}}
        - {$ref: "#/definitions/rule"}
profile:
  description: An empty profile turns marking and sampling off.
  type: [object, "null"]
  additionalProperties: false
  properties:
    ecn: {$ref: "#/definitions/ecn", description: "Mark packets, at a step or along a ramp."}
    qcn: {$ref: "#/definitions/qcn", description: Sample packets and notify their senders.}
    sender: {$ref: "#/definitions/sender", description: The hosts' TCP congestion control.}
    reaction: {$ref: "#/definitions/reaction", description: How hosts react to notifications.}
depth:
  anyOf:
    - {enum: [enqueue, dequeue]}
    - {type: string, pattern: "^([eE][nN]|[dD][eE])[qQ]([uU][eE]){2}$"}
ecn:
  type: object
  additionalProperties: false
  oneOf: [{required: [k]}, {required: [min, max]}]
  dependencies: {min: [max], max: [min], probability: [min]}
  properties:
    k:
      $ref: "#/definitions/queue"
      description: Mark when the depth, without the packet itself, exceeds this.
    min: {$ref: "#/definitions/queue", description: Where the probability starts to rise from 0.}
    max: {$ref: "#/definitions/queue", description: Beyond this every packet is marked.}
    probability:
      $ref: "#/definitions/fraction"
      description: The probability at `max`. The default is 100%.
    at: {$ref: "#/definitions/depth", description: Which depth counts. The default is `enqueue`.}
qcn:
  type: object
  additionalProperties: false
  required: [qeq]
  properties:
    qeq: {$ref: "#/definitions/queue", description: The set point of the queue.}
    w:
      $ref: "#/definitions/fraction"
      description: The weight of the queue's growth, a power of two from 1/1024 to 1024. The default is 2.
    sampling:
      description: A probability for each packet, or `adaptive` (the default), which rises with the feedback.
      anyOf:
        - {enum: [adaptive]}
        - {type: string, pattern: "^[aA][dD][aA][pP][tT][iI][vV][eE]$"}
        - {$ref: "#/definitions/fraction"}
    base:
      $ref: "#/definitions/fraction"
      description: Where adaptive sampling starts, at most 10%. If left out it is derived.
    at: {$ref: "#/definitions/depth", description: Which depth counts. The default is `dequeue`.}
senderAlgorithm:
  anyOf:
    - {enum: [dctcp, cubic, reno]}
    - {type: string, pattern: "^([dD][cC][tT][cC][pP]|[cC][uU][bB][iI][cC]|[rR][eE][nN][oO])$"}
sender:
  anyOf:
    - {$ref: "#/definitions/senderAlgorithm"}
    - type: object
      additionalProperties: false
      required: [algorithm]
      properties:
        algorithm: {$ref: "#/definitions/senderAlgorithm", description: The TCP algorithm.}
        g:
          $ref: "#/definitions/fraction"
          description: DCTCP's gain, from 1/1024 to 1. The default is 1/16.
reactionAlgorithm:
  anyOf:
    - {enum: [qcn]}
    - {type: string, pattern: "^[qQ][cC][nN]$"}
reaction:
  anyOf:
    - {$ref: "#/definitions/reactionAlgorithm"}
    - type: [object, "null"]
      description: What is left out is derived from the port's rate and the round trip.
      additionalProperties: false
      properties:
        algorithm: {$ref: "#/definitions/reactionAlgorithm", description: The reaction point.}
        gd:
          $ref: "#/definitions/fraction"
          description: The part of the rate that each step of feedback takes away, at most 1/2.
        min_factor:
          $ref: "#/definitions/fraction"
          description: The least part of the rate that one notification leaves.
        byte_cycle: {$ref: "#/definitions/size", description: The bytes sent in a recovery cycle.}
        timer: {$ref: "#/definitions/time", description: The length of a timed recovery cycle.}
        threshold:
          description: The cycles of fast recovery.
          anyOf: [{type: integer, minimum: 0, maximum: 1000}, {$ref: "#/definitions/digits"}]
        increase: {$ref: "#/definitions/rate", description: The step of active increase.}
        hyper_increase: {$ref: "#/definitions/rate", description: The step of hyper-active increase.}
        min_rate: {$ref: "#/definitions/rate", description: The floor of the rate.}
rule:
  description: A selector that is left out matches everything.
  type: object
  additionalProperties: false
  required: [profile]
  properties:
    profile: {$ref: "#/definitions/name", description: One of `profiles`.}
    switch: {$ref: "#/definitions/names", description: "The name of a switch, or a list."}
    ports: {$ref: "#/definitions/names", description: "Ids, or the names that the fabric gives."}
    rate: {$ref: "#/definitions/rate", description: Selects the ports of this rate.}
    dscp:
      description: Numbers, or names such as `ef`, `af31` and `cs3`.
      anyOf:
        - {$ref: "#/definitions/dscp"}
        - {type: array, minItems: 1, items: {$ref: "#/definitions/dscp"}}
    hosts: {$ref: "#/definitions/names", description: Who gets the `sender` and the `reaction`.}

# Fabric

fabric:
  description: The switches, ports and hosts that exist.
  type: object
  additionalProperties: false
  required: [switches]
  properties:
    version: {$ref: "#/definitions/version", description: The version of the file format.}
    rtt:
      $ref: "#/definitions/time"
      description: The round trip, at most 1 s. Defaults are derived from it, or from 200 us.
    reaction_delay: {$ref: "#/definitions/time", description: A host's time to react. It adds to `rtt`.}
    flows:
      description: How many long flows may share a port.
      type: object
      additionalProperties: false
      required: [max]
      properties:
        min:
          description: The fewest.
          anyOf: [{type: integer, minimum: 1}, {$ref: "#/definitions/digits"}]
        max:
          description: The most.
          anyOf: [{type: integer, minimum: 1}, {$ref: "#/definitions/digits"}]
    packet_size:
      $ref: "#/definitions/size"
      description: The IP packet, 68 to 9216 B. The default is 1500 B.
    switches:
      description: The switches.
      anyOf:
        - {type: array, minItems: 1, items: {$ref: "#/definitions/switch"}}
        - {$ref: "#/definitions/switch"}
    hosts:
      description: The hosts.
      anyOf:
        - {type: [array, "null"], items: {$ref: "#/definitions/host"}}
        - {$ref: "#/definitions/host"}
switch:
  type: object
  additionalProperties: false
  required: [name, address, target]
  properties:
    name: {$ref: "#/definitions/name", description: Unique among switches and hosts.}
    address: {$ref: "#/definitions/address", description: "The P4Runtime server, as HOST:PORT."}
    device_id:
      description: The P4Runtime device. The default is 0.
      anyOf: [{type: integer, minimum: 0}, {$ref: "#/definitions/digits"}]
    target:
      description: The kind of switch.
      anyOf:
        - {enum: [embedded, bmv2]}
        - {type: string, pattern: "^([eE][mM][bB][eE][dD]{2}[eE][dD]|[bB][mM][vV]2)$"}
    thrift: {$ref: "#/definitions/address", description: Where bmv2 takes rates and buffers.}
    netns: {$ref: "#/definitions/path", description: The network namespace from which to dial.}
    tls:
      description: PEM files for P4Runtime over TLS. A relative path starts at this file's folder.
      type: object
      additionalProperties: false
      required: [ca]
      dependencies: {cert: [key], key: [cert]}
      properties:
        ca: {$ref: "#/definitions/path", description: The authority that signed the switch's certificate.}
        cert: {$ref: "#/definitions/path", description: The controller's certificate.}
        key: {$ref: "#/definitions/path", description: The key of `cert`.}
        name:
          description: The name that the switch's certificate must carry. The default is the host in `address`.
          type: string
    mac:
      $ref: "#/definitions/mac"
      description: The source of its notifications. The default is made from its name.
    ports:
      description: The ports.
      anyOf:
        - {type: [array, "null"], items: {$ref: "#/definitions/port"}}
        - {$ref: "#/definitions/port"}
port:
  type: object
  additionalProperties: false
  required: [id]
  properties:
    id:
      description: The number of the port.
      anyOf: [{type: integer, minimum: 0, maximum: 510}, {$ref: "#/definitions/digits"}]
    name: {$ref: "#/definitions/name", description: A name for rules to use. It cannot be a number.}
    rate: {$ref: "#/definitions/rate", description: A port with no rate has no queue.}
    buffer: {$ref: "#/definitions/queue", description: Up to 524287 packets. The default is 64.}
    peer:
      description: A host, or SWITCH:PORT. A link may be written at one end or at both.
      type: [string, number, boolean]
host:
  type: object
  additionalProperties: false
  required: [name, mac]
  properties:
    name: {$ref: "#/definitions/name", description: The name that its agent is given.}
    mac: {$ref: "#/definitions/mac", description: The address of its interface.}
    ip: {type: string, description: "IPv4 or IPv6, with or without a prefix length."}

# Scenario

scenario:
  description: A topology, a policy and traffic.
  type: object
  additionalProperties: false
  required: [topology]
  properties:
    version: {$ref: "#/definitions/version", description: The version of the file format.}
    topology: {$ref: "#/definitions/topology", description: The switch and the hosts.}
    policy:
      $ref: "#/definitions/pathOrPolicy"
      description: A path from this file's folder, or the policy itself. Without one, tail drop and CUBIC.
    changes:
      description: Policies that take over during the run.
      anyOf:
        - {type: [array, "null"], maxItems: 1000, items: {$ref: "#/definitions/change"}}
        - {$ref: "#/definitions/change"}
    traffic:
      description: The flows, at most 1000 in all.
      anyOf:
        - {type: [array, "null"], items: {$ref: "#/definitions/traffic"}}
        - {$ref: "#/definitions/traffic"}
    duration:
      $ref: "#/definitions/time"
      description: The length of the run, with its warm-up. The default is 20 s.
    warmup: {$ref: "#/definitions/time", description: The start of the run that no figure includes.}
pathOrPolicy:
  anyOf: [{$ref: "#/definitions/path"}, {$ref: "#/definitions/policy"}]
topology:
  type: object
  additionalProperties: false
  required: [kind, senders, rate, buffer]
  not: {required: [rtt, rtts]}
  properties:
    kind:
      description: A star is one switch, `s1`. Host `hN` is on port N, and the last is the receiver.
      anyOf: [{enum: [star]}, {type: string, pattern: "^[sS][tT][aA][rR]$"}]
    senders:
      description: The hosts beside the receiver.
      anyOf: [{type: integer, minimum: 1, maximum: 250}, {$ref: "#/definitions/digits"}]
    rate: {$ref: "#/definitions/rate", description: Every link's.}
    rtt: {$ref: "#/definitions/time", description: "The delay added on each sender's link, half each way."}
    rtts:
      description: In place of `rtt`, one for each sender.
      anyOf: [{type: array, items: {$ref: "#/definitions/time"}}, {$ref: "#/definitions/time"}]
    buffer: {$ref: "#/definitions/queue", description: Every port's.}
    packet_size:
      $ref: "#/definitions/size"
      description: The IP packet, 68 to 9216 B. The default is 1500 B.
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
  properties:
    kind:
      description: The transport.
      anyOf: [{enum: [tcp, udp]}, {type: string, pattern: "^([tT][cC]|[uU][dD])[pP]$"}]
    from: {$ref: "#/definitions/names", description: "`senders`, `receiver` or hosts."}
    to: {$ref: "#/definitions/names", description: "`senders`, `receiver` or hosts."}
    count:
      description: The flows for each pair of hosts. The default is 1.
      anyOf: [{type: integer, minimum: 1, maximum: 1000}, {$ref: "#/definitions/digits"}]
    rate: {$ref: "#/definitions/rate", description: What UDP offers. The default is the link's rate.}
    sender: {$ref: "#/definitions/sender", description: "For TCP, in place of the host's sender."}
    dscp: {$ref: "#/definitions/dscp", description: The DSCP of the packets. The default is 0.}
    start: {$ref: "#/definitions/time", description: From the start of the run.}
    size: {$ref: "#/definitions/size", description: The payload. A flow with none lasts to the end.}
