"""Chooses between relay, stream and trigger, and says why."""

from dataclasses import replace

from gridsniff.dsp.stream import Fields
from gridsniff.hw.backoff import Backoff
from gridsniff.hw.bitscope.schedule import Plan, make_plan
from gridsniff.hw.bitscope.scope import WINDOW_SAMPLES
from gridsniff.hw.settings import BitScopeSettings

_STEADY_STREAM_S = 300.0


class Modes:
    def __init__(self, settings: BitScopeSettings) -> None:
        self._chosen, self._window_s = settings.mode, WINDOW_SAMPLES / settings.rate
        self._can_stream = settings.backend == "serial"
        self._backoff, self._try_stream_s = Backoff(15.0, 1800.0), 0.0
        self._refusal = None if self._can_stream else "BitLib has no continuous trace"
        self._by_timer = False
        self.plan = Plan("starting", 0, 0)  # as announced: a stream is not, until it has passed its trial
        self.doing = "starting"

    def choose(self, blind_times_s: list[float], jitter_s: float | None, stream_holds: bool, now_s: float) -> None:
        plan = make_plan(self._window_s, blind_times_s, self._chosen, self.plan.mode, jitter_s)
        worth_trying = self._chosen == "auto" and self._can_stream and now_s >= self._try_stream_s
        streams = plan.scopes and (self._chosen == "stream" or (plan.mode == "trigger" and worth_trying))
        self.doing, self._by_timer = "stream" if streams else plan.mode, jitter_s is None
        if not streams:
            self.plan = plan
        elif stream_holds:
            self.plan = replace(plan, mode="stream")
        elif self.plan.mode != "trigger":
            self.plan = replace(plan, mode="starting")

    def refuse_stream(self, refusal: str, ran_s: float, now_s: float) -> None:
        if ran_s > _STEADY_STREAM_S:
            self._backoff.reset()
        self._refusal, self._try_stream_s = refusal, now_s + self._backoff.fail()

    @property
    def advice(self) -> str | None:
        missing = self.plan.scopes_needed - self.plan.scopes
        if missing <= 0 or self.plan.mode in ("stream", "starting"):
            return None
        return f"{self.plan.scopes_needed} scopes would close the gap: add {missing}"

    @property
    def reason(self) -> str:
        plan = self.plan
        if plan.mode in ("starting", "none"):
            return "the scopes are being measured" if plan.mode == "starting" else "no scope works"
        if self._chosen != "auto":
            return "the configuration asks for it"
        if plan.mode == "relay":
            return f"{plan.scopes} scopes cover the line fully, and it takes {plan.scopes_needed}"
        too_few = f"a relay takes {plan.scopes_needed} scopes"
        return f"{too_few}, and {'one streams at the full rate' if plan.mode == 'stream' else self._refusal}"

    def describe(self) -> Fields:
        plan = self.plan
        relay = {
            "overlap_ms": round(1e3 * (self._window_s - plan.stagger_s), 1),
            "slack_ms": round(1e3 * plan.slack_s, 1),
            "timed_by": "host" if self._by_timer else "scopes",
        }
        return {
            "mode": plan.mode,
            "reason": self.reason,
            "scopes_working": plan.scopes,
            "scopes_needed": plan.scopes_needed,
            **(relay if plan.mode == "relay" else dict.fromkeys(relay)),
            "advice": self.advice,
        }
