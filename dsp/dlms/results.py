"""How a meter says that an association or a request went.

AARE:             61 | length | ... A2 03 02 01 result ...
get-response:     C4 01 | invoke | 00 data, or 01 error;    C4 02 | invoke | last 1 | number 4 | the same
set and action:   C5 01 or C7 01 | invoke | result
"""

SUCCESSES = ("success", "accepted")
ASSOCIATION = {0: "accepted", 1: "rejected-permanent", 2: "rejected-transient"}
ACCESS = {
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


def result_of(apdu: bytes) -> str | None:
    """None where the APDU states none, or is cut before it."""
    match tuple(apdu[:10]):
        case (0x61, *_) if (place := apdu.find(b"\xa2\x03\x02\x01")) > 0 and len(apdu) > place + 4:
            return ASSOCIATION.get(apdu[place + 4], "rejected")
        case (0xC4, 1, _, 0, *_) | (0xC4, 2, _, _, _, _, _, _, 0, *_):
            return "success"
        case (0xC4, 1, _, 1, code, *_) | (0xC4, 2, _, _, _, _, _, _, 1, code) | (0xC5 | 0xC7, 1, _, code, *_):
            return ACCESS.get(code, f"error-{code}")
        case (0xD8 | 0x0E, *_):
            return "service-error"
    return None
