"""A certificate authority for TLS tests, made with the commands of the failover guide."""

import re
import ssl
import urllib.request

import grpc

from . import ROOT, run

GUIDE = ROOT / "docs/guides/failover.md"


class Authority:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        recipe = re.search(r"```sh\n(.*?)```", GUIDE.read_text(), re.S)[1]
        run("sh", "-e", "-c", recipe, cwd=folder)
        self.ca = folder / "ca.pem"

    def files(self, name):
        return self.ca, self.folder / f"{name}.pem", self.folder / f"{name}.key"

    def flags(self, name, names=("--tls-ca", "--tls-cert", "--tls-key")):
        return [word for pair in zip(names, self.files(name), strict=True) for word in pair]

    def credentials(self, name):
        ca, certificate, key = (path.read_bytes() for path in self.files(name))
        return grpc.ssl_channel_credentials(ca, key, certificate)

    def get(self, name, url):
        context = ssl.create_default_context(cafile=self.ca)
        context.load_cert_chain(*self.files(name)[1:])
        handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
        with urllib.request.build_opener(*handlers).open(url, timeout=10) as page:
            return page.read().decode()
