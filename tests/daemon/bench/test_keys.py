"""`--keys`, as a network's owner uses it."""

import json
import sqlite3
import urllib.request
import zlib

import pytest

from gridsniff.daemon.bench.local_broker import free_port
from gridsniff.daemon.config.key_file import read_keys
from gridsniff.dsp.errors import InputError
from tests.support import cli, json_lines, secured, until, validate
from tests.support.broker import Sender
from tests.support.secured import KEYS, PASSWORD, WATT_HOURS, Dlms, dlms_of, key_file
from tests.support.watcher import Watcher

DLMS_KEYS = ("encryption", "authentication")


@pytest.fixture(scope="module", params=["prime", "g3", "g3 in clear"])
def capture(request, tmp_path_factory):
    """Its arguments, and a key file that opens it. The meter is read once under ciphers, with a password."""
    folder, apdus = tmp_path_factory.mktemp("keys"), Dlms(password=PASSWORD).session()
    if request.param == "prime":
        return [secured.write_prime(folder / "in.pcap", secured.prime_pdus(apdus))], key_file(
            folder, *DLMS_KEYS, meter=secured.SERIAL
        )
    path = secured.g3_recording(folder / "in.f32", secured.g3_bodies(apdus, request.param == "g3"))
    return [path, "--rate", "250k"], key_file(folder, "psk", *DLMS_KEYS, meter=secured.EUI64)


def assert_no_secret(data, readings=True):
    for secret in (*KEYS.values(), PASSWORD, *([] if readings else [str(WATT_HOURS).encode(), WATT_HOURS.to_bytes(4)])):
        for half in (secret[:8], secret[-8:]) if secret != PASSWORD else (secret[:4], secret[4:]):
            assert half not in data and half.hex().encode() not in data.lower(), secret


def test_a_meter_joins_and_is_read_and_its_values_come_out(capture):
    done = cli("decode", *capture[0], "--keys", capture[1], "--json")
    *_, answer = dlms_of(map(validate, json_lines(done.out)))
    assert (answer["service"], answer["plain_service"], answer["verified"]) == (
        "ded-get-response",
        "get-response",
        True,
    )
    assert (answer["obis"], answer["value"], answer["unit"]) == ("1-0:1.8.0.255", WATT_HOURS, "Wh")
    assert "deciphered" in done.err and "warning" not in done.err
    assert "98765432.1 Wh" in cli("decode", *capture[0], "--keys", capture[1]).out
    assert str(WATT_HOURS) not in cli("decode", *capture[0], "--json").out


@pytest.mark.parametrize("signal", ["prime", "g3"])
def test_headers_withholds_a_reading_and_a_password_that_were_sent_in_the_clear(signal, tmp_path):
    apdus = Dlms(is_ciphered=False, password=PASSWORD).session()
    if signal == "prime":
        given = [secured.write_prime(tmp_path / "in.pcap", secured.prime_pdus(apdus))]
    else:
        given = [secured.g3_recording(tmp_path / "in.f32", secured.g3_bodies(apdus, False)), "--rate", "250k"]
    assert dlms_of(json_lines(cli("decode", *given, "--json").out))[-1]["value"] == WATT_HOURS
    done = cli("decode", *given, "--json", "--payload", "headers")
    assert dlms_of(json_lines(done.out))[-1]["result"] == "success"
    assert_no_secret(done.stdout, readings=False)


def test_wrong_keys_are_counted_and_give_no_value(capture, tmp_path):
    wrong = key_file(tmp_path, "psk", *DLMS_KEYS, keys=dict.fromkeys(KEYS, bytes(16)))
    wrong.chmod(0o644)
    done = cli("decode", *capture[0], "--keys", wrong, "--json")
    assert "wrong_key (no listed key passes its check)" in done.err and f"chmod 600 {wrong}" in done.err
    assert not any("value" in one for one in dlms_of(json_lines(done.out)))


def test_no_output_at_a_desk_holds_a_key_or_the_password(capture, tmp_path):
    for command, endings in (("decode", "jsonl csv txt pcapng"), ("report", "jsonl csv txt html")):
        paths = [tmp_path / f"{command}.{ending}" for ending in endings.split()]
        done = cli(command, *capture[0], "--keys", capture[1], *(f"--out={path}" for path in paths))
        for data in (done.stdout, done.stderr, *(path.read_bytes() for path in paths)):
            assert_no_secret(data, readings=command == "decode")
    again = json_lines(cli("decode", tmp_path / "decode.pcapng", "--keys", capture[1], "--json").out)
    assert {one["integrity"] for one in again} == {"ok"} and dlms_of(again)[-1]["value"] == WATT_HOURS
    assert all(
        PASSWORD.hex() not in json.dumps(one["mac"]) for one in json_lines(cli("decode", *capture[0], "--json").out)
    )


def test_nor_does_a_servers_log_history_or_page(capture, tmp_path, mosquitto):
    frames = json_lines(cli("decode", *capture[0], "--json").out)
    frames = [
        one | {"node": "n1", "source": "line", "time": f"2026-03-01T10:00:{n:02}.000000Z"}
        for n, one in enumerate(frames)
    ]
    history, port = tmp_path / "history.db", free_port()
    options = "--keys", capture[1], "--history", history, "--http", port
    with Watcher(mosquitto.url, tmp_path / "log.jsonl", *options) as watcher, Sender(mosquitto.port) as sender:
        sender.send(frames)
        until(lambda: len(watcher.records()) == len(frames))
        assert dlms_of(watcher.records())[-1]["value"] == WATT_HOURS
        for view in ("api/fleet", "metrics"):
            assert_no_secret(urllib.request.urlopen(f"http://127.0.0.1:{port}/{view}").read(), readings=False)
        assert watcher.stop() == 0
    assert_no_secret(watcher.log.read_bytes() + watcher.said.encode())
    assert json_lines(cli("report", history, "--json").out)[0]["reads"]["answered"] == 1
    with sqlite3.connect(history) as database:
        tables = [name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        for cell in (cell for name in tables for row in database.execute(f"SELECT * FROM {name}") for cell in row):
            assert_no_secret(unpacked(cell), readings=False)


def unpacked(cell):
    try:
        return zlib.decompress(cell)
    except (TypeError, zlib.error):
        return cell if isinstance(cell, bytes) else str(cell).encode()


def test_the_service_takes_no_keys():
    assert "No such option" in cli("run", "--keys", "keys.csv", status=2).err


@pytest.mark.parametrize(
    "text",
    [
        "meter,kind,key\n02:AA,gmk,{key}\n",
        "\ufeffKeys of feeder 7\r\n\r\n Meter ;KIND;Key;Note\r\n02-aa;GMK;0x{upper};new\r\n;;;\r\n",
        "key\tkind\tmeter\n{spaced}\tgmk\t02AA\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_key_file_as_users_save_it(tmp_path, text, encoding):
    key = KEYS["gmk"]
    text = text.format(key=key.hex(), upper=key.hex().upper(), spaced=key.hex(" "))
    (path := tmp_path / "keys.csv").write_bytes(
        (text.lstrip("\ufeff") if encoding == "utf-16" else text).encode(encoding)
    )
    assert read_keys(path).of("gmk", ["02aa"]) == [key]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (",gmk,{key}f", "row 2: the key must be 32 hex digits"),
        (",{key},gmk", "kind must be one of"),
        (",gmk,1,23E+31", "32 hex"),
    ],
)
def test_a_bad_key_file_is_explained_without_its_keys(tmp_path, row, cause):
    (path := tmp_path / "keys.csv").write_text("meter,kind,key\n" + row.format(key=KEYS["gmk"].hex()))
    with pytest.raises(InputError, match=cause) as caught:
        read_keys(path)
    assert_no_secret(str(caught.value).encode())
