"""Advice for a certificate that is valid, except under the strict checks that Python 3.13 turned on."""

# OpenSSL's X509_V_ERR_ codes for a missing key identifier (85, 86), basic constraints that are not
# critical (89), and a CA with no key usage (92).
_STRICT_CHECKS = {85, 86, 89, 92}


def strict_check_fix(error: BaseException) -> str | None:
    """How to fix this error, if it comes from one of those checks."""
    if getattr(error, "verify_code", None) not in _STRICT_CHECKS:
        return None
    return (
        "Python 3.13 and later check certificates strictly: each needs key identifiers, and a CA needs a key"
        " usage and critical basic constraints. Make the CA's certificate again from the same key and"
        " subject, with `openssl req -x509 -addext keyUsage=critical,keyCertSign`, and reissue any other"
        " that fails."
    )
