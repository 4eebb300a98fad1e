"""What a log's headings, numbers and times are read as."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lmpc_dist as lmpc
from lmpc_dist.plant.logs.reading import read_log
from lmpc_dist.plant.scaling import Layout, Scaling, Target
from lmpc_dist.problem.system import System
from tests.support import contents, tube

STEPS = np.arange(40)
STAMPS = pd.Timestamp("2026-03-04 23:59:40") + pd.to_timedelta(STEPS, "s")


@pytest.fixture
def read(tmp_path):
    """Gives the rows [x, u] of a text or an Arrow table, for a plant of one state."""

    def rows(content, encoding="utf-8", **keys):
        system, path = System(A=1, B=1, continuous=False, **keys).resolved(), tmp_path / "log"
        if isinstance(content, str):
            path.write_text(content, encoding)
        else:
            pq.write_table(content, path)
        scaling = Scaling(np.ones(1), np.ones(1), 1.0, Target.origin(1, 1, 1), Layout.plain(1, 1))
        found = read_log(str(path), system, scaling)
        return np.hstack([found.x, found.u]).tolist()

    return rows


def timed(heading, times, **columns):
    return pd.DataFrame({heading: times, "x": 1, "u": 0, **columns}).to_csv(index=False)


def arrow(times):
    return pa.table({"time": times, "x": np.ones(len(times)), "u": np.zeros(len(times))})


# Each makes a log whose period is k seconds.
CLOCKS = {
    "seconds": lambda k: timed("time", k * STEPS),
    "t": lambda k: timed("t", k * STEPS + 0.25),
    "milliseconds": lambda k: timed("Time [ms]", 1000 * k * STEPS),
    "a unit after the name": lambda k: timed("t_us", 10**6 * k * STEPS),
    "rounded minutes": lambda k: timed("T (minutes)", (k * STEPS / 60).round(6)),
    "a row of units": lambda k: timed("time", ["ms", *(1000 * k * STEPS)], x=["", *STEPS], u=""),
    "Unix milliseconds": lambda k: timed("timestamp", 1_780_000_000_000 + 1000 * k * STEPS),
    "ISO stamps": lambda k: timed("timestamp", stamps(k).strftime("%Y-%m-%dT%H:%M:%S+01:00")),
    "day first": lambda k: timed("Date/Time", stamps(k).strftime("%d.%m.%Y %H:%M:%S,%f")),
    "month first": lambda k: timed("date", stamps(k).strftime("%m/%d/%Y %I:%M:%S %p")),
    "month names": lambda k: timed("date", stamps(k).strftime("%d %b %Y %H:%M:%S")),
    "past midnight": lambda k: timed("Time", stamps(k).time, Date=stamps(k).date),
    "Parquet stamps": lambda k: arrow(pa.array(stamps(k).tz_localize("UTC"))),
    "Parquet durations": lambda k: arrow(pa.array(1000 * k * STEPS, pa.duration("ms"))),
    "Parquet text": lambda k: arrow(stamps(k).astype(str).tolist()),
}


def stamps(period):
    return STAMPS[0] + pd.to_timedelta(period * STEPS, "s")


@pytest.mark.parametrize("form", CLOCKS)
def test_a_log_must_have_the_models_period(read, form):
    assert len(read(CLOCKS[form](1), sampling_time=1)) == 40
    with pytest.raises(lmpc.InputError, match="its period is 5 s, but the model's is 1 s"):
        read(CLOCKS[form](5), sampling_time=1)
    assert len(read(CLOCKS[form](5))) == 40  # a model with no period has none to differ from


JITTER = np.random.default_rng(0).uniform(-0.2, 0.2, 40)


@pytest.mark.parametrize(
    ("heading", "times", "period", "unit"),
    [
        ("time", STEPS + JITTER, 1, None),
        ("time", 2 * STEPS, 2, "min"),
        ("time [s]", 120 * STEPS, 2, "minutes"),
        ("time", STAMPS, 1 / 3600, "h"),
        ("time", 46095.25 + STEPS / 1440, 60, None),
        ("time", (STEPS / 80).round(2), 1 / 80, None),
        ("time", STAMPS[STEPS // 10], 0.1, None),
        ("date", ["2026-03-04"] * 40, 1, None),
        ("time", np.where(STEPS == 7, np.nan, STEPS), 1, None),
        ("time [weeks]", STEPS, 1, "weeks"),
        ("T", 20 + JITTER, 1, None),
        ("t [°C]", 20 + JITTER, 1, None),
    ],
)
def test_times_that_fit_the_period_are_accepted(read, heading, times, period, unit):
    assert len(read(timed(heading, times), sampling_time=period, time_unit=unit)) == 40


@pytest.mark.parametrize(
    ("heading", "times", "says"),
    [
        ("time", 1.05 * STEPS, "period is 1.05 s"),
        ("time", 1.2 * STEPS + JITTER / 9, "period is 1.2"),
        ("time", [0, 5], "period is 5 s"),
        ("time", STEPS // 10, "period is 0.07692 s"),
        ("time", 5 * (STEPS + (STEPS > 9)), "period is 5 s"),
        ("time [min]", STEPS, "period is 60 s"),
        ("time", STEPS + (STEPS > 9), "moves by 2 s from data row 10 to 11"),
        ("time", STEPS - (STEPS > 9), "moves by 0 s from data row 10 to 11"),
        ("time", STEPS % 20, "moves by -19 s from data row 20 to 21"),
        ("time", STEPS[::-1], "moves by -1 s from data row 1 to 2"),
        ("time [ticks]", STEPS, "in 'ticks', and the problem's time_unit is 's'"),
        ("time", ["09:30:00", "soon"], "data row 2 has 'soon'"),
    ],
)
def test_times_that_do_not_fit_are_refused(read, heading, times, says):
    with pytest.raises(lmpc.InputError, match=says):
        read(timed(heading, times), sampling_time=1)


def test_time_starts_afresh_in_each_rollout_whatever_the_order_of_rows(read):
    order = np.random.default_rng(0).permutation(40)
    assert read(timed("t", order % 20, rollout=order // 20, step=order % 20), sampling_time=1)


def test_a_run_that_refuses_a_log_is_left_as_it_was(run, tmp_path):
    timing = {"system.continuous": False, "system.sampling_time": 1}
    stored = run(tube(settings=timing, iterations=1, rollouts=2, validation=0))
    rows, before = stored.trajectories().to_pandas(), contents(stored.path)
    rows.assign(time=5 * rows.step).to_csv(tmp_path / "log.csv")
    with pytest.raises(lmpc.InputError, match="period is 5 s, but the model's is 1 s"):
        lmpc.learn(stored, tmp_path / "log.csv")
    assert contents(stored.path) == before
    rows.assign(time=rows.step).to_csv(tmp_path / "log.csv")
    assert lmpc.learn(stored, tmp_path / "log.csv").iterations == [1, 2]


@pytest.mark.parametrize(
    ("header", "state", "control", "row"),
    [
        ("t,T,u", "T", "u", [2, 3]),
        ("T,t,u", "T", "u", [1, 3]),
        ("t [s],T [K],u", "T", "u", [2, 3]),
        ("T,t,other", "t", "T", [2, 1]),
        ("time,t,U", "T", "u", [2, 3]),
        ("X1,x1,u1", "T", "u", [2, 3]),
    ],
)
def test_an_exact_heading_wins(read, header, state, control, row):
    assert read(f"{header}\n1,2,3", state_names=state, input_names=control) == [row]


def test_the_time_does_not_stand_in_for_a_missing_state(read):
    with pytest.raises(lmpc.InputError, match="no column x1"):
        read("t,u\n1,2", state_names="T")


@pytest.mark.parametrize(
    ("own", "problems"),
    [
        ("N m", "Nm"),
        ("m s^-2", "m/s²"),
        ("MM/S", "mm/s"),
        ("degC", "°C"),
        ("um", "µm"),
        ("µm".upper(), "µm"),
        ("rad/sec", "rad/s"),
    ],
)
def test_another_spelling_of_a_unit_is_that_unit(read, own, problems):
    assert read(f"x [{own}],u\n1,2", state_units=problems) == [[1, 2]]


@pytest.mark.parametrize(
    ("own", "problems"), [("mm", "m"), ("deg", "rad"), ("MW", "mW"), ("°F", "°C"), ("K", "°C")]
)
@pytest.mark.parametrize(
    "form", ["x [@],u\n1,2", "x,u (@)\n1,2", "x,u,w [@]\n1,2,0", "x,u\n[@],-\n1,2"]
)
def test_another_unit_is_refused_by_name(read, form, own, problems):
    with pytest.raises(lmpc.InputError, match=f"in '{own}', and the problem in '{problems}'"):
        read(form.replace("@", own), state_units=problems, input_units=problems)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_names_and_units_in_any_usual_encoding(read, encoding, delimiter):
    text = "Höhe [µm],Wärme [°C]\n1.5,2".replace(",", delimiter)
    names = {"state_names": "Höhe", "input_names": "Wärme"}
    assert read(text, encoding, **names, state_units="µm", input_units="°C") == [[1.5, 2]]


def test_a_title_in_another_code_page_does_no_harm(read):
    assert read("温度の記録、一日目\nx,u\n1,2", "shift_jis") == [[1, 2]]


def test_brackets_in_a_signals_own_name_are_no_unit(read):
    assert read("level (tank A),u\n1,2", state_names="level (tank A)", state_units="m") == [[1, 2]]


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ('x,u\n"1,234",1\n2.5,1', [[1234, 1], [2.5, 1]]),
        ('x,u\n"1,234",0.5', [[1234, 0.5]]),
        ('x,u\n"1,234",1\n"2,5",1', [[1.234, 1], [2.5, 1]]),
        ('x,u\n"-1,234.5","1,234,567"', [[-1234.5, 1234567]]),
        ("x;u\n1,234;5", [[1.234, 5]]),
        ("x;u\n1.234;5", [[1.234, 5]]),
        ("x;u\n1.234;1.234,5\n0,5;1\u00a0234,567", [[1234, 1234.5], [0.5, 1234.567]]),
        ("x;u\n1.234;1,234\n0.5;0,5", [[1.234, 1.234], [0.5, 0.5]]),
        ("x,u\n(1.5),2.5-\n\uff11\uff0e\uff15,1'234.5", [[-1.5, -2.5], [1.5, 1234.5]]),
        ("x [m],u [-]\n1.5 m,2-", [[1.5, -2]]),
        ("```csv\nday,x,u\n,m,1/s\nMonday,1,2\nTotal,1,2\n```", [[1, 2]]),
    ],
)
def test_numbers_as_people_write_them(read, text, rows):
    assert read(text) == rows


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ('x,u\n"1,234",1', "line 2 has '1,234' for x1, and the file does not show"),
        ('x,u\n2.500,1\n"1,234",1', "line 3 has '1,234' for x1, and the file does not show"),
        ("x;u\n0.5;1\n0,5;1\n1.234;1", "line 4 has '1.234' for x1, and the file does not show"),
        ("x [m],u\n5 km,1", "line 2 has '5 km' for x1"),
        ("x,u\n10²,1", "line 2 has '10²' for x1"),
        ("x [m],u\nmm,N\n1,1", "in 'm' by its heading, and in 'mm' by line 2"),
    ],
)
def test_a_number_in_doubt_is_refused(read, text, says):
    with pytest.raises(lmpc.InputError, match=says):
        read(text)


@pytest.mark.parametrize("kind", [pa.decimal128(9, 3), pa.decimal128(38, 18), pa.decimal256(50, 9)])
def test_decimal_columns_in_parquet(read, kind):
    numbers = pa.array([Decimal("1.101"), Decimal("-1234.567"), Decimal(0)], kind)
    table = pa.table({"x": numbers, "u": numbers, "time": pa.array(map(Decimal, range(3)), kind)})
    assert read(table, sampling_time=1) == [[1.101] * 2, [-1234.567] * 2, [0, 0]]
