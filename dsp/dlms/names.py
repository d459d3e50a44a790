"""Plain names for DLMS's numbers."""

import re

PLAIN_SERVICES = {
    0x01: "initiate-request",
    0x05: "read-request",
    0x06: "write-request",
    0x08: "initiate-response",
    0x0C: "read-response",
    0x0D: "write-response",
    0x0E: "confirmed-service-error",
    0x0F: "data-notification",
    0x16: "unconfirmed-write-request",
    0x18: "information-report-request",
    0x60: "aarq",
    0x61: "aare",
    0x62: "rlrq",
    0x63: "rlre",
    0xC0: "get-request",
    0xC1: "set-request",
    0xC2: "event-notification-request",
    0xC3: "action-request",
    0xC4: "get-response",
    0xC5: "set-response",
    0xC7: "action-response",
    0xD8: "exception-response",
    0xD9: "access-request",
    0xDA: "access-response",
    0xDF: "general-signing",
    0xE0: "general-block-transfer",
}
_SHORT, _LONG = (0x01, 0x05, 0x06, 0x08, 0x0C, 0x0D, 0x0E, 0x16, 0x18), (0xC0, 0xC1, 0xC2, 0xC3, 0xC4, 0xC5, 0xC7)
# Each ciphered tag, with its kind of key and the tag that it hides.
CIPHERED_TAGS = {
    tag + offset: (prefix, tag)
    for tags, offset, prefix in ((_SHORT, 0x20, "glo"), (_SHORT, 0x40, "ded"), (_LONG, 8, "glo"), (_LONG, 16, "ded"))
    for tag in tags
}
GENERAL_GLO, GENERAL_DED, GENERAL = 0xDB, 0xDC, 0xDD
CIPHERED_SERVICES = {tag: f"{prefix}-{PLAIN_SERVICES[plain]}" for tag, (prefix, plain) in CIPHERED_TAGS.items()} | {
    GENERAL_GLO: "general-glo-ciphering",
    GENERAL_DED: "general-ded-ciphering",
    GENERAL: "general-ciphering",
}

SUCCESSES = ("success", "accepted")
ASSOCIATION_RESULTS = {0: "accepted", 1: "rejected-permanent", 2: "rejected-transient"}
ACCESS_RESULTS = {
    0: "success",
    1: "hardware-fault",
    2: "temporary-failure",
    3: "read-write-denied",
    4: "object-undefined",
    9: "object-class-inconsistent",
    11: "object-unavailable",
    12: "type-unmatched",
    13: "scope-of-access-violated",
    14: "data-block-unavailable",
    15: "long-get-aborted",
    16: "no-long-get-in-progress",
    17: "long-set-aborted",
    18: "no-long-set-in-progress",
    19: "data-block-number-invalid",
    250: "other-reason",
}
USER_DIAGNOSTICS = {
    1: "no-reason-given",
    2: "application-context-name-not-supported",
    3: "calling-AP-title-not-recognized",
    4: "calling-AP-invocation-identifier-not-recognized",
    5: "calling-AE-qualifier-not-recognized",
    6: "calling-AE-invocation-identifier-not-recognized",
    7: "called-AP-title-not-recognized",
    8: "called-AP-invocation-identifier-not-recognized",
    9: "called-AE-qualifier-not-recognized",
    10: "called-AE-invocation-identifier-not-recognized",
    11: "authentication-mechanism-name-not-recognised",
    12: "authentication-mechanism-name-required",
    13: "authentication-failure",
    14: "authentication-required",
}
PROVIDER_DIAGNOSTICS = {1: "no-reason-given", 2: "no-common-acse-version"}
INITIATE_ERRORS = {
    1: "dlms-version-too-low",
    2: "incompatible-conformance",
    3: "pdu-size-too-short",
    4: "refused-by-the-VDE-handler",
}
EXCEPTIONS = {
    1: "operation-not-possible",
    2: "service-not-supported",
    3: "other-reason",
    4: "pdu-too-long",
    5: "deciphering-error",
    6: "invocation-counter-error",
}
MECHANISMS = dict(enumerate(("lowest", "low", "high", "md5", "sha-1", "gmac", "sha-256", "ecdsa")))
CONTEXTS = {1: "logical-names", 2: "short-names", 3: "logical-names-ciphered", 4: "short-names-ciphered"}
UNITS = {
    **dict(enumerate(("a", "mo", "wk", "d", "h", "min", "s", "°", "°C", "currency", "m", "m/s", "m3", "m3"), 1)),
    **dict(enumerate(("m3/h", "m3/h", "m3/d", "m3/d", "l", "kg", "N", "Nm", "Pa", "bar", "J", "J/h"), 15)),
    **dict(enumerate(("W", "VA", "var", "Wh", "VAh", "varh", "A", "C", "V", "V/m", "F", "Ω"), 27)),
    44: "Hz",
    52: "K",
    56: "%",
    57: "Ah",
}

_OBJECTS = {
    "0-0:1.0.0": "clock",
    "0-0:13.0.0": "activity calendar",
    "0-0:17.0.0": "limiter",
    "0-0:42.0.0": "logical device name",
    "0-0:44.0.0": "image transfer",
    "0-0:96.1.0": "serial number",
    "0-0:96.3.10": "disconnect control",
    "0-0:96.14.0": "active tariff",
    "0-0:97.97.0": "error register",
    "0-0:97.98.0": "alarm register",
    "1-0:0.0.0": "meter number",
    "1-0:0.2.0": "firmware version",
}
_FAMILIES = {
    r"0-0:40\.0\.\d+": "association",
    r"0-0:43\.0\.\d+": "security setup",
    r"0-\d+:43\.1\.\d+": "invocation counter",
    r"\d-\d+:98\.[12]\.\d+": "billing profile",
    r"1-\d+:99\.1\.0": "load profile 1",
    r"1-\d+:99\.2\.0": "load profile 2",
    r"\d-\d+:99\.98\.\d+": "event log",
}
_POWERS = {
    1: "active {} import",
    2: "active {} export",
    3: "reactive {} import",
    4: "reactive {} export",
    **{4 + quadrant: f"reactive {{}} in quadrant {quadrant}" for quadrant in range(1, 5)},
    9: "apparent {} import",
    10: "apparent {} export",
}
_QUANTITIES = {11: "current", 12: "voltage", 13: "power factor", 14: "frequency"}
_PROCESSING = {
    4: "average power",
    5: "last average power",
    6: "maximum demand",
    7: "power",
    8: "energy",
    9: "energy in the period",
    29: "energy in the interval",
}


def obis_name(obis: str) -> str | None:
    code = obis.rpartition(".")[0]
    if name := _OBJECTS.get(code) or next((name for form, name in _FAMILIES.items() if re.fullmatch(form, code)), None):
        return name
    medium, _, quantity, processing, tariff = map(int, re.split(r"[-:.]", code))
    phase, quantity = divmod(quantity, 20)
    if medium != 1 or phase > 3 or processing not in _PROCESSING:
        return None
    if quantity in _POWERS:
        name = _POWERS[quantity].format(_PROCESSING[processing])
    elif quantity in _QUANTITIES and processing == 7 and not tariff:
        name = _QUANTITIES[quantity]
    return name and name + f", L{phase}" * bool(phase) + f", tariff {tariff}" * bool(tariff)
