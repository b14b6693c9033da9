"""TLS towards the MQTT broker, and what to do when its certificate is not accepted."""

import ssl

from controller.config.monitor import Mqtt
from firmware_bridge.errors import InputError

# OpenSSL's X509_V_ERR codes.
UNTRUSTED = frozenset({2, 18, 19, 20, 21})
OUT_OF_DATE = frozenset({9, 10})
WRONG_NAME = frozenset({62, 64})
LAX_AUTHORITY = frozenset({79, 86, 89, 92})
"""Python checks these and the next from 3.13 on, by setting VERIFY_X509_STRICT."""
NO_KEY_IDENTIFIER = frozenset({85})

REISSUE = (
    "openssl req -new -x509 -days 3650 -key ca.key -out new-ca.crt "
    "-addext keyUsage=critical,keyCertSign,cRLSign"
)
FIXES = {
    UNTRUSTED: "set monitor.mqtt.ca_file to the authority that signed the broker's certificate",
    OUT_OF_DATE: "check this computer's clock, and renew the certificate if it has expired",
    WRONG_NAME: "monitor.mqtt.broker must be a name or address in the certificate's subjectAltName",
    LAX_AUTHORITY: (
        "Python 3.13 and later refuse an authority that does not state its key usage. Issue its certificate "
        f"again, with the same key and subject, and use that as monitor.mqtt.ca_file: {REISSUE}"
    ),
    NO_KEY_IDENTIFIER: (
        "Python 3.13 and later want the broker's certificate to identify its authority. Sign it again, "
        "with authorityKeyIdentifier=keyid among its extensions"
    ),
}


def tls_context(settings: Mqtt) -> ssl.SSLContext:
    key = "ca_file"
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        if settings.cert_file:
            key = "cert_file"
            # With no password given, OpenSSL would stop to ask for one on the terminal.
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except ssl.SSLError as error:
        wanted = "a PEM certificate" + (" with its unencrypted key" if key == "cert_file" else "")
        raise InputError(f"monitor.mqtt.{key}: {getattr(settings, key)} is not {wanted}") from error
    except OSError as error:
        files = (settings.ca_file,) if key == "ca_file" else (settings.cert_file, settings.key_file)
        named = " or ".join(str(path) for path in files if path)
        raise InputError(f"monitor.mqtt.{key}: {named}: {error.strerror}") from error
    return context


def certificate_fix(error: OSError) -> str | None:
    code = error.verify_code if isinstance(error, ssl.SSLCertVerificationError) else None
    return next((fix for codes, fix in FIXES.items() if code in codes), None)
