"""Logs as historians and spreadsheets save them, against the samples that went in."""

import numpy as np
import pandas as pd
import pytest

from lmpc_dist.errors import InputError
from lmpc_dist.plant.logs.series import read_series
from tests.identification.logs import heater, saved

LOG = heater().round(4)[:200].rename(columns={"time [s]": "time"})
SAMPLES, SECONDS = LOG.iloc[:, 1:].to_numpy(), LOG["time"].to_numpy()
STAMPS = pd.Timestamp("2026-02-01 23:55") + pd.to_timedelta(SECONDS, "s")


def read(*paths):
    return read_series([str(path) for path in paths], ["power"], ["T"], key="logs")


CLOCKS = {
    "ISO": (STAMPS, 5, "s"),
    "day first": (STAMPS.strftime("%d/%m/%Y %H:%M:%S"), 5, "s"),
    "month first": (STAMPS.strftime("%m/%d/%Y %I:%M:%S %p"), 5, "s"),
    "time of day": (STAMPS.strftime("%H:%M:%S"), 5, "s"),
    "whole minutes": (STAMPS.strftime("%Y-%m-%d %H:%M"), 5, "s"),
    "Unix": (1.77e9 + 24 * SECONDS, 2, "min"),
    "Unix ms": (1.77e12 + 20 * SECONDS, 0.1, "s"),
    "serial days": (46000 + SECONDS / 86400, 5, "s"),
    "late seconds": (46000 + SECONDS / 50, 0.1, None),
    "jitter": (SECONDS + np.random.default_rng(0).uniform(-0.4, 0.4, 200), 5, None),
}


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("direction", [1, -1], ids=["oldest first", "newest first"])
def test_every_clock_gives_the_period(tmp_path, clock, direction):
    times, period, unit = CLOCKS[clock]
    series = read(saved(LOG.assign(time=times)[::direction], tmp_path))
    assert (series.period, series.time_unit) == (period, unit)
    np.testing.assert_array_equal(series.samples, SAMPLES)


def test_a_spreadsheets_form_and_parquet(tmp_path):
    log = LOG.assign(time=STAMPS, quality="Good")
    text = log.to_csv(index=False, sep=";", decimal=",")
    (tmp_path / "sheet.csv").write_text(f"Unit 3;;\n\n{text}\n", encoding="utf-16")
    log.to_parquet(tmp_path / "log.parquet")
    for series in map(read, (tmp_path / "sheet.csv", tmp_path / "log.parquet")):
        assert (series.names, series.units, series.period) == (["power", "T"], ["kW", "°C"], 5)
        np.testing.assert_array_equal(series.samples, SAMPLES)


def test_short_gaps_are_filled_and_long_ones_break_the_log(tmp_path):
    log = LOG.astype(object)
    log.loc[10, "T [°C]"], log.loc[100:119, "T [°C]"] = "I/O Timeout", "Bad"
    log.loc[160:, "time"] += 10**7
    series = read(saved(pd.concat([log[:51], log[50:70], log[71:]]), tmp_path))
    expected = SAMPLES.copy()
    expected[[10, 70], 1] = (SAMPLES[[9, 69], 1] + SAMPLES[[11, 71], 1]) / 2
    assert series.filled == 3
    for rows, part in zip(series.stretches, np.s_[:100, 120:160, 160:], strict=True):
        np.testing.assert_allclose(series.samples[rows], expected[part])


@pytest.mark.parametrize(
    ("column", "rows", "value"),
    [(2, [50], 0), (2, [50, 120], 85), (2, range(50, 60), -9999), (1, [50], -9999)],
)
def test_wild_values_are_missing_ones(tmp_path, column, rows, value):
    wild, blank = LOG.copy(), LOG.copy()
    wild.iloc[rows, column], blank.iloc[rows, column] = value, np.nan
    series = read(saved(wild, tmp_path))
    assert series.spikes == len(rows)
    np.testing.assert_array_equal(series.samples, read(saved(blank, tmp_path)).samples)


def test_a_log_that_comes_twice_counts_once(tmp_path):
    series = read(saved(LOG, tmp_path), saved(LOG, tmp_path, "copy.csv"), tmp_path)
    np.testing.assert_array_equal(series.samples, SAMPLES)


@pytest.mark.parametrize("heading", ["", "Zeit"])
def test_stamps_are_the_time_under_any_heading(tmp_path, heading):
    log = LOG.assign(time=STAMPS).set_axis([heading, "rollout", "time"], axis=1)
    series = read_series([str(saved(log, tmp_path))], ["rollout"], ["time"], key="logs")
    assert series.period == 5
    np.testing.assert_array_equal(series.samples, SAMPLES)


def test_a_clock_that_is_set_back_breaks_the_log(tmp_path):
    series = read(saved(LOG.assign(time=SECONDS - 300 * (SECONDS >= 500)), tmp_path))
    assert [len(rows) for rows in series.stretches] == [100, 100]


def test_an_input_that_is_logged_only_as_it_changes_is_held(tmp_path):
    power = LOG["power [kW]"]
    series = read(saved(LOG.assign(**{power.name: power[power.diff() != 0]}), tmp_path))
    np.testing.assert_array_equal(series.samples, SAMPLES)


def test_rows_at_uneven_times_are_resampled(tmp_path):
    times = np.cumsum(np.random.default_rng(0).uniform(0.3, 1.7, 400))
    log = pd.DataFrame({"t": times, "power": 1.0, "T": 2 * (times - times[0])})
    series = read(saved(log, tmp_path))
    expected = 2 * series.period * np.arange(len(series.samples))
    np.testing.assert_allclose(series.samples[:, 1], expected, rtol=2e-3)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (LOG.assign(time=2 * SECONDS), "the period is 5 in .*, and 10 in .*other.csv"),
        (LOG.rename(columns={"power [kW]": "power [W]"}), "'power' is in 'W', where 'kW'"),
        (LOG.assign(time=0), "its times never advance"),
        (LOG.assign(**{"power [kW]": "ON"}), "too few numbers under 'power"),
        (LOG.assign(**{"T [°C]": "8o.1"}), "line 2 has '8o.1' for 'T'"),
        (LOG[:0], "too few numbers"),
    ],
)
def test_a_log_that_cannot_be_read_is_named(tmp_path, other, cause):
    with pytest.raises(InputError, match=cause):
        read(saved(LOG, tmp_path), saved(other, tmp_path, "other.csv"))
