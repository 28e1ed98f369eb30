"""TLS for DICOM, by the same rules in both directions: each side shows a certificate."""

import ssl

from ffmservice.service.settings import Tls


def tls_context(tls: Tls, purpose: ssl.Purpose) -> ssl.SSLContext:
    """With the server's certificate, for peers whose own is signed by `tls.client_ca`."""
    context = ssl.create_default_context(purpose, cafile=tls.client_ca)
    context.load_cert_chain(tls.cert, tls.key)
    context.verify_mode = ssl.CERT_REQUIRED
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    # From Python 3.13 on, the default refuses a CA without a key usage, which gRPC accepts.
    context.verify_flags = ssl.VERIFY_X509_TRUSTED_FIRST | ssl.VERIFY_X509_PARTIAL_CHAIN
    return context
