"""Events as sentences. They hold no time, which each reader shows in a zone of their own."""

from collections import defaultdict
from collections.abc import Callable

from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import counted, duration

_SENTENCES = {
    "node_joined": "{who} registered",
    "node_found": "{who} was heard for the first time",
    "node_left": "{who} {left}",
    "node_promoted": "{who} became switch {switch_id}",
    "node_demoted": "{who} stopped being switch {switch_id}",
    "node_silent": "{who} has shown no sign of life for {quiet}",
    "node_returned": "{who} shows signs of life again",
    "phase_found": "{who} is on the mains phase {phase_deg} degrees after the coordinator's",
    "lock": "the receiver locked",
    "lock_lost": "the receiver lost its lock",
    "unsupported": "the broadcast cannot be decoded",
    "emergency_alarm": "the emergency alarm {state}",
    "scope_failed": "the scope on {link} failed",
    "scope_recovered": "the scope on {link} works again",
    "usb_reset": "the USB device of {link} was reset",
    "cover_changed": "the scopes' cover of the line changed",
    "overflow": "the device lost samples",
    "rate_mismatch": "the samples do not come at the stated rate",
    "samples_doubtful": "the samples look wrong",
    "file_damaged": "the file is damaged",
    "source_failed": "the source failed",
    "source_recovered": "the source works again",
    "source_ended": "the source came to its end",
    "shedding": "skipping weak and colliding frames, to keep up, {state}",
    "decoder_behind": "the decoder fell behind",
    "write_failed": "a file could not be written",
    "service_started": "the service started{after}",
    "service_stopped": "the service stopped",
    "broker_connected": "the sniffer connected to its broker",
    "broker_failed": "the sniffer cannot reach its broker",
    "config_reloaded": "the configuration was read again",
    "config_refused": "the new configuration was refused",
    "config_doubtful": "the configuration may hold a mistake",
    "clock_stepped": "the sniffer's clock was stepped by {step_s} s",
    "under_voltage": "under-voltage of the sniffer's supply {state}",
    "records_dropped": "the sniffer has dropped {records} in all",
    "spool_failed": "the spool cannot be written",
    "spool_recovered": "the spool works again",
    "spool_damaged": "the spool was damaged",
    "history_failed": "the sniffer's history cannot be written",
    "history_recovered": "the sniffer's history works again",
}
_LEFT = {
    "unregistered": "was unregistered",
    "replaced": "lost its address to another meter",
    "moved": "moved to another address",
    "switch_lost": "lost its switch",
}


def _blanks(event: Fields) -> Fields:
    name = event.get("serial") or event.get("eui48")
    return {
        "who": f"meter {name} at {event.get('address')}" if name else f"the meter at {event.get('address')}",
        "left": _LEFT.get(str(event.get("reason")), "was forgotten"),
        "quiet": duration(event.get("quiet_s") or 0),
        "state": "began" if event.get("active") else "ended",
        "after": " after a crash or a power cut" if event.get("unclean_stop") else "",
        "records": counted(event.get("dropped") or 0, "record"),
    }


def event_sentence(event: Fields, own_words: Callable[[Fields], str]) -> str:
    """`own_words` serves the events that are not listed here."""
    name = str(event["event"])
    if name in _SENTENCES:
        words = _SENTENCES[name].format_map(defaultdict(lambda: "?", event | _blanks(event)))
        detail = event.get("error") or (event.get("reason") if name == "cover_changed" else None)
        words += f": {detail}" if detail else ""
    else:
        words = own_words(event | {"time": None})
        if not name.startswith(("interferer_", "noise_", "signal_", "band_")):
            words = ": ".join(filter(None, (name.replace("_", " "), words)))
    return f"{words[:1].upper()}{words[1:].rstrip('.')}."
