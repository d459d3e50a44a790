"""The program behind Wireshark's capture interface `gridsniff`. It speaks the extcap protocol, and follows a broker as `watch` does."""

import argparse
import contextlib
import io
import sys
from pathlib import Path

from gridsniff.dsp.errors import InputError
from gridsniff.dsp.text import printable

_DEFAULT_URL = "mqtt://127.0.0.1:1883"
_SETTINGS = {
    "url": ("Broker", f"{{type=string}}{{default={_DEFAULT_URL}}}{{tooltip=Like mqtts://broker.example:8883}}"),
    "node": ("Sniffers", "{type=string}{tooltip=Their names, with commas between. Leave it empty for all}"),
    "username": ("User name", "{type=string}"),
    "password-file": ("File with the password", "{type=fileselect}{mustexist=true}"),
    "ca-file": ("Certificate authority", "{type=fileselect}{mustexist=true}"),
    "cert-file": ("Client certificate", "{type=fileselect}{mustexist=true}"),
    "key-file": ("Its private key", "{type=fileselect}{mustexist=true}"),
    "topic-prefix": ("Topic prefix", "{type=string}{default=gridsniff}"),
    "keys": ("Table of the meters' keys", "{type=fileselect}{mustexist=true}"),
}


def _capture(given: dict[str, str], fifo: Path) -> None:
    from gridsniff.daemon.config.key_file import read_keys
    from gridsniff.daemon.config.validation import checked
    from gridsniff.daemon.monitor.filters import Filter
    from gridsniff.daemon.monitor.watching import Destinations, follow
    from gridsniff.daemon.mqtt.settings import MqttSettings
    from gridsniff.daemon.records.terminal import stop_event
    from gridsniff.daemon.signals.deciphering import Deciphering

    nodes, keys = tuple(given.pop("node", "").replace(",", " ").split()), given.pop("keys", None)
    to = Destinations(pipe=fifo, keys=Deciphering(read_keys(Path(keys))) if keys else None)
    settings, stop = checked(MqttSettings, {"url": _DEFAULT_URL} | given, str), stop_event()
    # Wireshark shows whatever comes on standard error as a failure, so only a failure goes there.
    with contextlib.redirect_stderr(said := io.StringIO()):
        reached = follow(settings, nodes, None, Filter(), "none", to, lambda: not stop.is_set())
    if not reached:
        raise InputError(said.getvalue().partition("\n")[0])


def main() -> None:
    parser = argparse.ArgumentParser(allow_abbrev=False)
    for name in ("extcap-interfaces", "extcap-dlts", "extcap-config", "capture"):
        parser.add_argument(f"--{name}", action="store_true")
    for name in ("fifo", *_SETTINGS):
        parser.add_argument(f"--{name}")
    given = vars(parser.parse_known_args()[0])
    if given["extcap_interfaces"]:
        print(
            "extcap {version=1.0}\ninterface {value=gridsniff}{display=gridsniff: meters' frames from an MQTT broker}"
        )
    elif given["extcap_dlts"]:
        print("dlt {number=147}{name=USER0}{display=Power-line MAC frames}")
    elif given["extcap_config"]:
        for number, (name, (label, form)) in enumerate(_SETTINGS.items()):
            print(f"arg {{number={number}}}{{call=--{name}}}{{display={label}}}{form}")
    elif given["capture"] and given["fifo"]:
        keys = (name.replace("-", "_") for name in _SETTINGS)
        try:
            _capture({key: given[key] for key in keys if given[key]}, Path(given["fifo"]))
        except (InputError, OSError) as fault:
            if not isinstance(fault.__cause__, BrokenPipeError):  # that is how a capture ends
                sys.exit(f"gridsniff: {printable(str(fault))}")


if __name__ == "__main__":
    main()
