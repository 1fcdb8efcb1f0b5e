"""Whole runs with rounded uploads, a timed downlink, a promise and a chosen guard."""

import math
import struct

import numpy as np
import pytest
from scenarios import points, random_shards, small

from funemu.emulator import plan, run

RETRAIN = {"unlearning.methods": "retrain", "emulation.accounting": "protocol"}


def rounded(encoding, width):
    return RETRAIN | {"network.encoding": encoding, "network.bits_per_weight": width}


@pytest.mark.parametrize(("encoding", "width", "bits"), [("float", 16, 3 * 16), ("stochastic", 9, 3 * 9 + 32)])
def test_bits_count_what_is_sent_and_the_plan_is_made_for_them(tmp_path, encoding, width, bits):
    result = run(small(tmp_path, rounded(encoding, width) | {"network.upload_size": "5 kbit"}))
    outcome = result.methods["retrain"]
    assert outcome.reached and outcome.meters.bits == outcome.rounds * 2 * 3 * bits
    assert result.plan.network.upload_bits == bits
    assert any("upload_size is not used" in note for note in result.notes)


def test_the_station_learns_from_what_it_decoded(tmp_path):
    """On ½(w − a)² with ξ = δ = 1, a round moves from 0 to the mean of the decoded gradients."""
    keys = {"learning.ridge": 0, "learning.xi": 1, "learning.step_size": 1, "learning.eta": 0.9}
    result = run(small(tmp_path, rounded("float", 16) | keys, points([5, 0.1, 0.1])))
    assert result.methods["retrain"].weights.tolist() == list(struct.unpack("e", struct.pack("e", 0.1))) != [0.1]


def test_few_bits_without_an_encoding_cost_nothing_and_a_note_says_so(tmp_path):
    narrow, wide = (
        run(small(tmp_path, RETRAIN | {"network.upload_size": "model", "network.bits_per_weight": n})) for n in (1, 32)
    )
    assert np.array_equal(narrow.methods["retrain"].weights, wide.methods["retrain"].weights)
    assert ["nothing is rounded" in " ".join(result.notes) for result in (narrow, wide)] == [True, False]


def test_a_method_that_cannot_stand_the_noise_is_told_so(tmp_path):
    keys = {"learning.algorithm": "lbfgs", "learning.accuracy": 1e-8, "plan.confidence": 0.95}
    result = run(small(tmp_path, rounded("stochastic", 1) | keys))
    assert not result.methods["retrain"].reached and result.plan.promised_s is None
    assert any(note.startswith("retrain cannot stand 1-bit stochastic rounding") for note in result.notes)


def test_rounding_is_not_blamed_for_another_failure(tmp_path):
    result = run(small(tmp_path, rounded("float", 32) | {"learning.max_rounds": 3}))
    assert not result.methods["retrain"].reached and "cannot stand" not in " ".join(result.notes)


@pytest.mark.parametrize(("keys", "each"), [({"plan.model": "measured"}, 2), ({"learning.algorithm": "lbfgs"}, 1)])
def test_a_broadcast_goes_at_the_rate_of_the_weakest_who_stays(tmp_path, keys, each):
    (tmp_path / "d.csv").write_text("id,gain_db\nu0,-140\nu1,-100\nu2,-120\nu3,-90\n")
    given = {"network.devices": tmp_path / "d.csv", "network.downlink_power": "1 W", "channel.error": "worst"}
    result = run(small(tmp_path, RETRAIN | keys | given))
    outcome, own = result.methods["retrain"], result.plans["retrain"]
    seconds = 28_100 / (20e6 * math.log2(1 + 1e-12 * 0.9**2 / (10**-20.4 * 20e6)))
    lengths = [event.end_s - event.start_s for event in outcome.meters.trace if event.phase.endswith("broadcast")]
    assert lengths == pytest.approx([seconds] * each * outcome.rounds)
    assert own.delay_s / own.rounds == pytest.approx(outcome.time_s / outcome.rounds)
    before, after = result.ladder.rungs[-3:-1]
    assert (after.name, after.time_s - before.time_s) == ("overheads", pytest.approx(sum(lengths)))


@pytest.mark.parametrize("algorithm", ["dane", "lbfgs", "fedavg"])
def test_plan_and_run_agree_on_the_guard_and_the_promise(tmp_path, algorithm):
    keys = {"network.csi_error": "auto", "channel.error_size": 0.23, "plan.confidence": 0.95, "learning.rounds": 5}
    scenario = small(tmp_path, RETRAIN | keys | {"learning.algorithm": algorithm}, random_shards())
    found, result = plan(scenario), run(scenario)
    # At a fixed rate, a bounded error is best guarded against exactly.
    assert result.scenario.network.csi_error == found.network.csi_error[0] == 0.23
    assert found.promised_s == result.plan.promised_s >= result.methods["retrain"].time_s
