# The definitions of a policy file. See values.yaml.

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
  patternProperties: {'^(ecn|rem|virtual_queue|qcn|rcp|sender|reaction)\.': {type: [string, number]}}
  properties:
    ecn: {$ref: "#/definitions/ecn", description: "Mark packets, at a step or along a ramp."}
    rem: {$ref: "#/definitions/rem", description: "In place of `ecn`, mark as REM does."}
    virtual_queue:
      $ref: "#/definitions/virtualQueue"
      description: Mark by the queue that a slower link would have.
    qcn: {$ref: "#/definitions/qcn", description: Sample packets and notify their senders.}
    rcp: {$ref: "#/definitions/rcp", description: Stamp a fair rate on RCP's packets.}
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
    weight:
      $ref: "#/definitions/fraction"
      description: Mark by the average depth, in which each packet has this weight.
    at: {$ref: "#/definitions/depth", description: Which depth counts. The default is `enqueue`.}
rem:
  type: object
  additionalProperties: false
  required: [gamma]
  properties:
    gamma:
      $ref: "#/definitions/fraction"
      description: The probability is 1 - exp(-gamma depth), with the depth in packets.
virtualQueue:
  type: object
  additionalProperties: false
  required: [capacity]
  properties:
    capacity: {$ref: "#/definitions/fraction", description: "Its rate, as a part of the link's."}
    buffer: {$ref: "#/definitions/queue", description: The most that it holds. The default is the port's.}
rcp:
  type: [object, "null"]
  additionalProperties: false
  properties:
    update:
      description: The form of the update. The default is `standard`.
      anyOf:
        - {enum: [standard, ap, ap2, pd]}
        - {type: string, pattern: "^([sS][tT][aA][nN][dD][aA][rR][dD]|[aA][pP]2?|[pP][dD])$"}
    alpha: {$ref: "#/definitions/fraction", description: The gain on the spare rate. The default is 0.4.}
    beta: {$ref: "#/definitions/fraction", description: The gain on the queue. The default is 0.226.}
    rtt: {$ref: "#/definitions/time", description: The round trip that the gains assume. The default is the fabric's.}
    period: {$ref: "#/definitions/time", description: The time between updates. The default is `rtt`.}
    initial:
      $ref: "#/definitions/fraction"
      description: The part of the link's rate that an idle port offers. The default is 100%.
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
        - {type: string, pattern: "^[aA][dD][aA][pP][tT][iI][vV][eE]($| [fF][rR][oO][mM] )"}
        - {$ref: "#/definitions/fraction"}
    base:
      $ref: "#/definitions/fraction"
      description: Where adaptive sampling starts, at most 10%. If left out it is derived.
    at: {$ref: "#/definitions/depth", description: Which depth counts. The default is `dequeue`.}
senderAlgorithm:
  anyOf:
    - {enum: [dctcp, dctcp-rtt-fair, fast, cubic, reno, reno-ecn, proportionally-fair, tcp-like, rcp, fixed]}
    - {type: string, pattern: "^([dD][cC][tT][cC][pP]|[dD][cC][tT][cC][pP]-[rR][tT][tT]-[fF][aA][iI][rR]|[fF][aA][sS][tT]|[cC][uU][bB][iI][cC]|[rR][eE][nN][oO]|[rR][eE][nN][oO]-[eE][cC][nN]|[pP][rR][oO][pP][oO][rR][tT][iI][oO][nN][aA][lL][lL][yY]-[fF][aA][iI][rR]|[tT][cC][pP]-[lL][iI][kK][eE]|[rR][cC][pP]|[fF][iI][xX][eE][dD])$"}
sender:
  anyOf:
    - {$ref: "#/definitions/senderAlgorithm"}
    - {type: string, pattern: ",.*="}
    - type: object
      additionalProperties: false
      required: [algorithm]
      properties:
        algorithm: {$ref: "#/definitions/senderAlgorithm", description: The TCP algorithm.}
        g:
          $ref: "#/definitions/fraction"
          description: DCTCP's gain, from 1/1024 to 1. The default is 1/16.
        gamma:
          $ref: "#/definitions/fraction"
          description: FAST's gain, from 1/1024 to 2. The default is 1/2.
        alpha:
          $ref: "#/definitions/queue"
          description: The packets that each FAST flow keeps queued. The default is 10 pkt.
        gain:
          $ref: "#/definitions/fraction"
          description: A rate controller's k. The default is 1, or 1/2 if it is TCP-like.
        weight:
          $ref: "#/definitions/fraction"
          description: A rate controller's w. The default is 1, or 2 if it is TCP-like.
        window: {$ref: "#/definitions/queue", description: A fixed window. The default is 10 pkt.}
reactionAlgorithm:
  anyOf:
    - {enum: [qcn, qcn-aimd, dcqcn]}
    - {type: string, pattern: "^([qQ][cC][nN](-[aA][iI][mM][dD])?|[dD][cC][qQ][cC][nN])$"}
reaction:
  anyOf:
    - {$ref: "#/definitions/reactionAlgorithm"}
    - type: [object, "null"]
      description: What is left out is derived from the port's rate and the round trip.
      additionalProperties: false
      properties:
        algorithm: {$ref: "#/definitions/reactionAlgorithm", description: The reaction point.}
        per:
          description: What one limiter slows. The default is `flow`.
          anyOf:
            - {enum: [flow, destination, class]}
            - {type: string, pattern: "^([fF][lL][oO][wW]|[dD][eE][sS][tT][iI][nN][aA][tT][iI][oO][nN]|[cC][lL][aA][sS]{2})$"}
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
        g: {$ref: "#/definitions/fraction", description: The gain of DCQCN's alpha.}
        alpha_timer:
          $ref: "#/definitions/time"
          description: DCQCN's alpha falls once for each such time without a notification.
        interval:
          $ref: "#/definitions/time"
          description: The least time between DCQCN's notifications about one flow, at most 1 s.
rule:
  description: A selector that is left out matches everything.
  type: object
  additionalProperties: false
  required: [profile]
  properties:
    profile: {$ref: "#/definitions/name", description: One of `profiles`.}
    switch: {$ref: "#/definitions/names", description: "The name of a switch, or a list."}
    ports: {$ref: "#/definitions/names", description: "Ids, ranges such as `1-48`, or the names that the fabric gives."}
    rate: {$ref: "#/definitions/rate", description: Selects the ports of this rate.}
    dscp:
      description: Numbers, ranges such as `24-31`, or names such as `ef`, `af31` and `cs3`.
      anyOf:
        - {$ref: "#/definitions/dscp"}
        - {$ref: "#/definitions/dscps"}
        - {type: array, minItems: 1, items: {anyOf: [{$ref: "#/definitions/dscp"}, {$ref: "#/definitions/dscps"}]}}
    hosts: {$ref: "#/definitions/names", description: Who gets the `sender` and the `reaction`.}
