"""What is known of one source's two processes, and what follows from it. It starts and stops nothing."""

import json

from gridsniff.dsp.stream import Fields

_COMPILING_S = 900.0  # the first start on a small Pi
_OPENING_S = 30.0
_DECODER_LATE_S, _DECODER_HUNG_S = 5.0, 30.0
_SCOPES_RECOVERY_S = 120.0  # a relay reopens and resets its scopes itself, so it gets longer before a restart
_TRIGGER_WAIT_S = 7.0  # on a silent line, a scope that waits for its trigger gives a window only now and then
_LATE_SAMPLES_S = 3.0
_HOST_STALL_S = 2.0


class Vitals:
    def __init__(self, stall_s: float) -> None:
        self._stall_s = stall_s
        self._decoder_since_s = self._health_s = self._excused_s = self._ticked_s = 0.0
        self.capture_since_s = 0.0
        self.alive_s: float | None = None  # the decoder's last sign
        self._sample_s: float | None = None
        self._frame_s: float | None = None
        self._device: Fields = {}
        self._assembly: Fields = {}
        self._metrics: Fields | None = None
        self._frames = self._dropped = self._dropped_before = 0
        self.error: str | None = None
        self.conventions: list[Fields] | None = None
        self.ended = self.shedding = False
        self.restarts = 0

    def decoder_started(self, now_s: float) -> None:
        self._decoder_since_s, self.alive_s = now_s, None

    def capture_started(self, now_s: float) -> None:
        self.capture_since_s = self._health_s = now_s
        self._dropped_before = self._dropped

    def hear_health(self, device: Fields, sample_s: float | None, dropped: int, now_s: float) -> bool:
        """Returns whether this capture process has just dropped its first samples."""
        if self._device.get("mode") == "none" != device.get("mode"):
            self._excused_s = now_s  # scopes that have just come back need time for their first samples
        self._device, self._health_s, self._sample_s = device, now_s, sample_s or self._sample_s
        first_drop = dropped > 0 and self._dropped == self._dropped_before
        self._dropped = self._dropped_before + dropped
        return first_drop

    def hear_decoder(self, assembly: Fields, now_s: float) -> None:
        self.alive_s, self._assembly = now_s, assembly

    def hear_record(self, kind: str, payload: bytes, now_s: float) -> None:
        if kind == "metrics":
            self._metrics = json.loads(payload)
        elif kind in ("frame", "image"):
            self._frames, self._frame_s = self._frames + 1, now_s

    def tick(self, now_s: float) -> None:
        if self._ticked_s and now_s - self._ticked_s > _HOST_STALL_S:  # the workers' news has not been read yet
            self._excused_s, self._health_s, self.alive_s = now_s, now_s, self.alive_s and now_s
        self._ticked_s = now_s

    def _starved_s(self, now_s: float) -> float:
        return now_s - max(self._sample_s or 0.0, self.capture_since_s, self._excused_s)

    def decoder_fault(self, now_s: float) -> str | None:
        silent_s = now_s - (self.alive_s or self._decoder_since_s)
        return "the decoder hung" if silent_s > (_DECODER_HUNG_S if self.alive_s else _COMPILING_S) else None

    def capture_fault(self, now_s: float) -> str | None:
        stall_s, has_run = self._stall_s, (self._sample_s or 0.0) > self.capture_since_s
        if self._device.get("mode") == "none" and now_s - self._health_s < stall_s:
            stall_s = max(stall_s, _SCOPES_RECOVERY_S)
        elif self._device.get("mode") == "trigger":
            stall_s = max(stall_s, _TRIGGER_WAIT_S)
        elif self._device.get("mode") in ("relay", "stream"):
            stall_s = max(stall_s, _LATE_SAMPLES_S)  # their samples come in batches
        stalled = not self.ended and self._starved_s(now_s) > (stall_s if has_run else max(stall_s, _OPENING_S))
        return f"it stalled: no samples for {stall_s:g} s" if stalled else None

    def state(self, now_s: float) -> str:
        if self.error or self._device.get("mode") == "none":
            return "failed"
        if self.alive_s is None or self._sample_s is None:
            return "starting"
        if now_s - self.alive_s > _DECODER_LATE_S:
            return "stalled"
        if self.ended:
            return "ended"
        late_s = _TRIGGER_WAIT_S if self._device.get("mode") == "trigger" else _LATE_SAMPLES_S
        return "stalled" if self._starved_s(now_s) > late_s else "running"

    def is_decoding(self, now_s: float) -> bool:
        return now_s - (self.alive_s or 0.0) < _DECODER_LATE_S and self.state(now_s) != "stalled"

    def describe(self, now_s: float) -> Fields:
        return {
            "state": self.state(now_s),
            "error": self.error,
            "restarts": self.restarts,
            "frames": self._frames,
            "last_sample_age_s": self._sample_s and round(max(0.0, now_s - self._sample_s), 1),
            "last_frame_age_s": self._frame_s and round(now_s - self._frame_s, 1),
            "dropped_samples": self._dropped,
            "shedding": self.shedding,
            "device": self._device and self._device | self._assembly,
            "conventions": self.conventions,
            "metrics": self._metrics,
        }
