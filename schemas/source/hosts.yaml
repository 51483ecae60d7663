# The keys of a sender, of a reaction and of a scenario's `tcp`. They are written by hand, and a test
# compares them with their readers. See values.yaml.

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
tcp:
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
