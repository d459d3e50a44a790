"""Simulated nights, and how a diagnosis of one compares with what was planted."""

import random
import struct
from dataclasses import dataclass, field

import dpkt

from gridsniff.daemon.diagnosis.assessment import assess_history
from gridsniff.daemon.diagnosis.findings import Clock
from gridsniff.daemon.history import reader
from gridsniff.daemon.history.database import Database
from gridsniff.daemon.history.writer import Writer
from gridsniff.daemon.records.envelope import Envelope
from gridsniff.daemon.signals import nights
from gridsniff.daemon.signals.table import SIGNALS
from gridsniff.dsp.sim.g3_night import G3Night
from gridsniff.dsp.sim.night import METER_FAULTS, Scenario
from gridsniff.dsp.sim.prime_night import PrimeNight
from gridsniff.dsp.timestamps import unix_time

START_S = unix_time(nights.START)
STANDARDS = ("1.3.6", "1.4", "g3")


def simulate(scenario, standard="1.3.6", node="site", start_s=START_S, **options):
    """Gives the night, and its records."""
    signal = "g3" if standard == "g3" else "prime"
    simulation = G3Night(scenario) if standard == "g3" else PrimeNight(scenario, standard)
    envelope = Envelope(node, "line", signal, f"{scenario.seed:016x}")
    replay = SIGNALS[signal].part("replay", "Replay")(SIGNALS[signal].options(**options), envelope)
    return simulation.night, nights.records(simulation.night, simulation.frames(), replay, envelope, start_s)


def fill(database, records):
    writer = Writer(database)
    for record in records:
        writer.add(record)
        if writer.waiting > 5000:
            writer.commit()
    writer.commit()
    assert not writer.counts["skipped"]


def assess(database, wanted=None, budget=1e9):
    with database.transaction() as connection:
        (line,) = reader.lines(connection)
        return assess_history(reader.read_line(connection, line, wanted or reader.Range(), budget), Clock(), {})


def diagnose(records):
    with Database(None) as database:
        fill(database, records)
        return assess(database)


def drawn(seed):
    """A night of 20 to 500 meters, with 0 to 30 % of frames missed, and its standard."""
    chance = random.Random(f"night {seed}")
    standard, meters = STANDARDS[(0, 1, 0, 2)[seed % 4]], round(20 * 25 ** chance.random())
    causes = [cause for cause in METER_FAULTS if cause != "read_refused" or standard != "g3"]
    faults = chance.sample(causes, min(len(causes), 3 + meters // 20))
    faults += chance.sample(("sniffer_blind", "base_restarted", "congestion", "", "", ""), 1)
    scenario = Scenario(
        meters,
        chance.choice((1.5, 2)) * 3600 * (2 if standard == "g3" else 1),
        tuple((cause, None) for cause in faults if cause),
        missed=chance.uniform(0, 0.3),
        unheard=chance.uniform(0, 0.4),
        is_formed=chance.random() < 0.3,
        levels=chance.choice((2, 3, 4)),
        seed=seed,
    )
    return scenario, standard


@dataclass
class Score:
    faults: int = 0  # each faulty meter counts, and each fault of the line
    healthy: int = 0
    missed: list = field(default_factory=list)
    blamed: list = field(default_factory=list)
    invented: list = field(default_factory=list)  # findings about the line
    timing_errors_s: list = field(default_factory=list)


def score(night, assessment):
    result, causes = Score(), {meter.name: meter.causes for meter in assessment.meters}
    for meter in night.meters:
        names = {meter.eui.hex(":"), *(f"{subnet}/{address}" for subnet, address in meter.addresses)}
        found = {cause for name in names for cause in causes.get(name, ())}
        if meter.fault is None:
            result.healthy += 1
            result.blamed += [(meter.serial, sorted(found))] * bool(found)
            continue
        result.faults += 1
        if meter.fault.cause not in found:
            result.missed.append((meter.fault.cause, meter.serial, sorted(found)))
        elif meter.fault.cause.endswith("_lost"):
            since_s = next(
                one.since_s for one in assessment.findings if one.cause == meter.fault.cause and names & set(one.meters)
            )
            result.timing_errors_s.append(abs(since_s - START_S - meter.fault.since_s))
    for cause in ("sniffer_blind", "base_restarted", "congestion"):
        is_planted, is_found = (any(one.cause == cause for one in some) for some in (night.faults, assessment.findings))
        result.faults += is_planted
        result.missed += [(cause, None, [])] * (is_planted and not is_found)
        result.invented += [cause] * (is_found and not is_planted)
    return result


def write_pcap(path, packets, link_type=1):
    """Each packet is its time and its bytes."""
    with open(path, "wb") as file:
        writer = dpkt.pcap.Writer(file, 65535, link_type)
        for time_s, data in packets:
            writer.writepkt(data, time_s)


def mirrored(pdu, port=7919):
    """In UDP over Ethernet, as a concentrator sends it: with the two unused bits set, and padded if it is short."""
    udp = struct.pack(">4H", 40000, port, 8 + len(pdu), 0) + bytes((pdu[0] | 0xC0,)) + pdu[1:]
    ip = struct.pack(">BBHIBBH4s4s", 0x45, 0, 20 + len(udp), 0, 64, 17, 0, b"\x7f\0\0\1", b"\x7f\0\0\1")
    return (bytes(12) + b"\x08\0" + ip + udp).ljust(60, b"\0")


def write_mirrored_night(path, scenario, version="1.3.6"):
    simulation = PrimeNight(scenario, version)
    write_pcap(path, ((START_S + heard.start_s, mirrored(heard.pdu)) for heard in simulation.frames()))
    return simulation.night
