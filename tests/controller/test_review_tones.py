"""Warnings about one mode's tone reaching another."""

import pytest

from phasecool import check, load_config
from phasecool.design import review_config


def warnings_with(overrides, word):
    return [each for each in review_config(load_config("tweezer", overrides)) if word in each]


def test_a_tone_that_lands_on_another_mode_is_named():
    assert warnings_with({}, "2Ω tone") == []
    (warning,) = warnings_with({"mode.z.frequency_hz": 62e3}, "2Ω tone")
    assert warning.startswith("the 2Ω tone of z is only 6 kHz from x")
    assert warnings_with({"mode.z.frequency_hz": 62e3, "mode.z.generator.actuator": "own"}, "2Ω tone") == []


@pytest.mark.parametrize(("tick_hz", "count"), [(20e3, 1), (10e3, 1), (16e3, 0), (2e3, 0)])
def test_a_tick_rate_whose_sideband_drives_another_mode_is_named_with_a_cure(tick_hz, count):
    warnings = warnings_with({"loop.interval_s": 1 / tick_hz}, "tick rate")
    assert len(warnings) == count
    for warning in warnings:
        assert "x and y" in warning
        assert warnings_with({"loop.interval_s": float(warning.split()[-1][:-1])}, "tick rate") == []


@pytest.mark.parametrize(
    ("overrides", "count"), [({}, 0), ({"mode.y.tuning.retune": False}, 1), ({"loop.law": "paper"}, 1)]
)
def test_tones_that_are_retuned_have_no_sidebands_to_warn_of(overrides, count):
    assert sum("tick rate" in each for each in check(load_config("pump-down", overrides)).warnings) == count
