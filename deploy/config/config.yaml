# Where `quench status`, `quench policy` and the like find the controller.
# A user's own ~/.config/quench/config.yaml is read in place of this file.

#controller: [c1.example.com:9560, c2.example.com:9560]
#tls_ca: ca.pem
#tls_cert: operator.pem
#tls_key: operator.key
