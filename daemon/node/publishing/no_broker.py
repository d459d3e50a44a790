"""Takes a publisher's place on a node that has no broker."""

from gridsniff.dsp.stream import Fields


class NoBroker:
    is_busy = False

    def retain(self, name: str, payload: bytes) -> None:
        pass

    def send_bulk(self, name: str, payload: bytes) -> None:
        pass

    def poll(self, now_s: float) -> None:
        pass

    def close(self) -> None:
        pass

    def describe(self) -> Fields:
        counts = dict.fromkeys(("connections", "published", "stream_batches_dropped"), 0)
        return {"url": None, "connected": False, "protocol": None, "error": None, **counts}
