"""The rules against simulated nights. tests/benchmarks/nights.py tries 200 more."""

from functools import cache

import pytest

from gridsniff.daemon.diagnosis.statistics import chance_of_at_least, least_share
from gridsniff.daemon.history.database import Database
from gridsniff.daemon.history.reader import Range
from gridsniff.dsp.sim.night import METER_FAULTS, Scenario
from tests.support.nights import STANDARDS, START_S, assess, diagnose, drawn, fill, score, simulate


def planted(*causes):
    return tuple((cause, None) for cause in causes)


@cache
def night_with(*faults, standard="1.3.6", meters=12, seconds=3600, **more):
    night, records = simulate(Scenario(meters, seconds, faults, **more), standard)
    return night, list(records)


@pytest.mark.parametrize("standard", STANDARDS)
def test_each_cause_is_named_and_nobody_else_is_blamed(standard):
    causes = [cause for cause in METER_FAULTS if (cause, standard) != ("read_refused", "g3")]
    scenario = Scenario(
        40,
        7200 * (1 + (standard == "g3")),
        planted(*causes, "sniffer_blind"),
        missed=0.1,
        unheard=0.15 * (standard != "g3"),
        seed=1,
    )
    night, records = simulate(scenario, standard)
    result = score(night, assessment := diagnose(records))
    assert (result.missed, result.blamed, result.invented) == ([], [], []) and max(result.timing_errors_s) < 400
    assert sorted(finding.cause for finding in assessment.findings) == sorted([*causes, "sniffer_blind"])


@pytest.mark.parametrize("standard", STANDARDS)
@pytest.mark.parametrize("cause", ["base_restarted", "congestion", None])
def test_what_concerns_the_line_blames_no_meter(standard, cause):
    night, records = night_with(
        *planted(cause) * bool(cause), standard=standard, meters=16, missed=0.1, unheard=0.2, seed=2
    )
    found = diagnose(records).findings
    assert [(one.cause, one.meters) for one in found] == [(cause, [])] * bool(cause)
    assert not cause or abs(found[0].since_s - START_S - night.faults[0].since_s) < 200


@pytest.mark.parametrize("standard", STANDARDS[:2])
def test_meters_that_are_never_heard_are_judged_by_what_the_base_node_says(standard):
    faults = planted("meter_lost", "read_refused", "not_answering", "weak_link")
    night, records = night_with(*faults, standard=standard, seconds=7200, unheard=1.0, is_formed=True, seed=3)
    result = score(night, assessment := diagnose(records))
    assert (result.missed, result.blamed) == ([], []) and assessment.verdicts["good"] == 8
    assert not any(meter.figures.frames for meter in assessment.meters)


def test_a_meter_that_is_asked_and_does_not_answer_shows_at_once():
    night, records = night_with(("meter_lost", 1800.0), seed=4)
    lost = night.faults[0].meters[0]
    for after_s, causes in ((-10, []), (night.period_s + 25, ["meter_lost"])):  # two keep-alive times are 256 s
        found = diagnose(record for record in records if record["offset_s"] < 1800 + after_s).findings
        assert [(one.cause, one.meters) for one in found] == [(cause, [lost.eui.hex(":")]) for cause in causes]


def test_too_little_evidence_is_unknown_and_says_how_long_to_listen():
    assessment = diagnose(record for record in night_with(is_formed=True)[1] if record["offset_s"] < 70)
    assert assessment.verdicts["unknown"] == 12 and not assessment.findings
    assert all("Listen for" in meter.reason for meter in assessment.meters)


def test_what_was_heard_before_a_meter_had_a_name_joins_it():
    night, records = night_with(("flapping", 1500.0), is_formed=True)
    (meter,) = [meter for meter in diagnose(records).meters if meter.eui]
    assert meter.name == night.faults[0].meters[0].eui.hex(":") and meter.timeline[0][0] < START_S + 100


def test_records_with_headers_only_give_the_same_findings():
    scenario = Scenario(12, 3600, planted("read_refused", "not_answering", "meter_lost"))
    whole, headers = (diagnose(simulate(scenario, payload=payload)[1]) for payload in ("full", "headers"))
    assert whole.findings == headers.findings and len(whole.findings) == 3


def test_a_range_shows_the_faults_of_that_time():
    with Database(None) as database:
        fill(database, night_with(("meter_lost", 1800.0), seed=4)[1])
        before, after = (assess(database, wanted) for wanted in (Range(None, START_S + 1500), Range(START_S + 3000)))
    assert (before.findings, before.verdicts["good"]) == ([], 12)
    assert (
        after.findings[0].since_s == pytest.approx(START_S + 1800, abs=60) and after.meters[0].figures.availability == 0
    )


def test_a_tone_that_harms_nobody_is_no_finding():
    quiet, noisy = night_with()[1], night_with(("interferer", 1200.0))[1]
    assessment = diagnose([*(r for r in quiet if r["kind"] == "frame"), *(r for r in noisy if r["kind"] == "metrics")])
    assert not assessment.findings and [round(one.details["loss_db"]) for one in assessment.interferers] == [17]


def test_the_statistics_agree_with_scipy():
    from scipy import stats

    assert chance_of_at_least(7, 40, 0.05) == pytest.approx(stats.binom.sf(6, 40, 0.05))
    assert least_share(14, 61, 1.959964) == pytest.approx(stats.binomtest(14, 61).proportion_ci(method="wilson").low)


def test_in_a_mesh_those_behind_a_lost_or_unheard_switch_are_not_called_unasked():
    """One of them is still heard calling its lost switch, and four sit behind a switch that the sniffer cannot hear."""
    night, records = simulate(*drawn(183))
    result = score(night, diagnose(records))
    assert not result.blamed and "switch_lost" not in [cause for cause, _, _ in result.missed]


def test_a_loss_some_rounds_into_an_interferer_is_its_own_and_no_dead_meter_is_good():
    faults = ("interferer", 600), ("meter_lost", 610), ("switch_lost", 780)
    night, records = simulate(Scenario(40, 3600, faults, is_formed=True, seed=3))
    assessment = diagnose(records)
    dead = {
        f"{subnet}/{address}"
        for fault in night.faults
        if fault.cause.endswith("_lost")
        for meter in fault.meters
        for subnet, address in meter.addresses
    }
    verdicts = [meter.verdict for meter in assessment.meters if meter.name in dead]
    assert len(verdicts) == len(dead) and "good" not in verdicts
    assert "switch_lost" in [finding.cause for finding in assessment.findings]
