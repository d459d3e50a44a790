"""A status for people."""

from collections.abc import Iterator

from gridsniff.daemon.records.line_text import condition_words
from gridsniff.daemon.records.text import conventions_words, figure, percent
from gridsniff.daemon.signals.table import text_for
from gridsniff.dsp.stream import Fields
from gridsniff.dsp.text import counted


def _source_lines(source: Fields) -> Iterator[str]:
    device, metrics = source["device"], source["metrics"]
    yield (
        f"source  {source['name']} ({source['signal']}, {source['driver']}): {source['state']}, {counted(source['frames'], 'frame')}, "
        f"last sample {figure(source['last_sample_age_s'])} s ago, last frame {figure(source['last_frame_age_s'])} s ago, "
        f"{counted(source['restarts'], 'restart')}, {counted(source['dropped_samples'], 'sample')} dropped"
    )
    if source.get("shedding"):
        yield "        shedding: the CPU is too slow for the extra work on weak and colliding frames, so some of those may be missed"
    if metrics:
        capture = metrics["capture"]
        yield f"        last {metrics['interval_s']:.0f} s: {text_for(metrics).metrics_words(metrics)}"
        if by_scheme := metrics.get("frames", {}).get("by_scheme"):
            yield "        schemes: " + ", ".join(f"{count} {scheme}" for scheme, count in by_scheme.items())
        yield from (f"        line: {words}" for words in condition_words(metrics))
        yield (
            f"        covered {percent(capture['covered'])} of the time, with {counted(capture['gaps'], 'gap')}; "
            f"{percent(capture['clipping'])} of the samples clip"
        )
    yield from (f"        {conventions_words(found)}" for found in source.get("conventions") or ())
    if "scopes" in device:
        yield f"        mode {device['mode']}: " + "; ".join(filter(None, (device.get("reason"), device["advice"])))
        relay = f", overlap {device['overlap_ms']} ms, the Pi may stall for {device.get('slack_ms')} ms with no gap"
        if eased_hz := device.get("eased_to_hz"):
            relay += f"; slowed to {eased_hz / 1e3:.0f} kS/s after a long stall"
        yield f"        range {device['range_v']} V" + (relay if device["mode"] == "relay" else "")
        for scope in device["scopes"]:
            yield (
                f"        scope {scope['link']}: {scope['state']}, {scope['revision'] or '-'}, "
                f"blind for {figure(scope['blind_ms'])} ms a turn, "
                f"{scope['windows']} windows, {scope['faults']} faults"
            )
    elif device:
        yield "        " + ", ".join(f"{key} {value}" for key, value in device.items() if value not in (None, []))


def status_lines(status: Fields) -> Iterator[str]:
    broker, spool, system = status["broker"], status["spool"], status["system"]
    clock = {True: "synchronised", False: "NOT synchronised", None: "of unknown state"}[status["clock_synced"]]
    yield f"{status['node']}: {'healthy' if status['healthy'] else 'NOT HEALTHY'}, up {status['uptime_s']:.0f} s, clock {clock}"
    yield from (f"problem {problem}" for problem in status["problems"])
    for source in status["sources"]:
        yield from _source_lines(source)
    if broker["url"]:
        link = f"connected (MQTT {broker['protocol']})" if broker["connected"] else "not connected"
        yield f"broker  {broker['url']}: {link}, {broker['published']} published"
        yield from (f"        {words}" for words in broker.get("not_promised", ()))
        room = f", room for {spool['room_h']:.1f} hours" if spool.get("room_h") is not None else ""
        yield (
            f"spool   {counted(spool['waiting'], 'record')} waiting for the broker, {spool['bytes'] / 1e6:.1f} of "
            f"{spool['max_bytes'] / 1e6:g} MB{room}, {spool['dropped']} dropped"
        )
    else:
        yield "broker  none is configured, so nothing is published"
    if (history := status.get("history")) and history["max_bytes"]:
        yield (
            f"history {history['bytes'] / 1e6:.1f} of {history['max_bytes'] / 1e6:g} MB; "
            f"read it with: gridsniff report {history['folder']}"
        )
    yield (
        f"system  CPU {figure(system['cpu_percent'])}%, memory {figure(system['memory_mb'], '.0f')} MB, "
        f"disk free {figure(system['disk_free_mb'], '.0f')} MB"
        + (f", {system['temperature_c']} C" if system["temperature_c"] is not None else "")
        + (", under-voltage since boot" if system["under_voltage_since_boot"] else "")
    )
