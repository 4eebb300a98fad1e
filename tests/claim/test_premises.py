"""A claim names the sensors, the delays and the starts that its guarantee rests on."""

import lmpc_dist as lmpc
from lmpc_dist.claim import premises
from lmpc_dist.tube.model import quadratic_model
from tests.sensed import lag


def test_the_claim_of_a_transfer_model(oven_run):
    claim = oven_run.claim()
    assert claim.certified
    labels = "Claim Plant Sensors Starts Set-points Offset Plan Span Limits Risk"
    assert [label for label, _ in claim.paragraphs()] == labels.split()
    assert "measured exactly" not in str(claim)
    assert "-0.05 to 0.05, rounded to steps of 0.1, exactly 1 min late" in claim.sensors
    assert "Nothing is claimed after a missed sample" in claim.sensors
    assert "must be at rest" in claim.starts
    assert "told" not in claim.starts  # it has no state to tell
    assert "not proven" in claim.offset
    assert "half its step" in claim.offset
    assert "another input was applied" in claim.plan
    assert "noise drawn uniformly" in claim.risks[0]


def test_each_premise_appears_only_where_it_applies():
    late, sensed = lag({"system.input_delay": 2}), lag({"measurement.noise": 0})
    assert premises.plant(lag(), False).endswith("measured exactly, without delay.")
    assert premises.sensors(late) is None
    assert "measured exactly. " in premises.plant(late, False)
    assert "exactly 2 step(s) later" in premises.plant(late, False)
    assert "held for as long as its delay" in premises.starts(late)
    assert "measured exactly" not in premises.plant(sensed, False)
    assert "with no noise. " in premises.sensors(sensed)
    assert "told its exact state." in premises.starts(sensed)


def test_an_offset_is_said_to_stay_where_nothing_removes_it():
    def offset(problem):
        return premises.offset(problem, quadratic_model(problem), False)

    assert offset(lag()) is None
    assert "leaves one" in offset(lag({"reference": {"range": 1, "offset_free": False}}))
    assert "sensor" not in offset(lag({"reference.range": 1}))
    pair = lmpc.Problem(
        system={"A": [[0.5, 0], [0, 0.5]], "B": [[1, 0], [0, 1]], "state_names": ["a", "b"]},
        constraints={"state": 2, "input": 1},
        disturbance={"set": 0.01},
        measurement={"signals": ["a"], "noise": 0.01},
        reference={"range": 1},
    )
    assert "set-point of 'a' by" in offset(pair)
    assert offset(pair).endswith("No sensor shows 'b', so an offset there stays.")
