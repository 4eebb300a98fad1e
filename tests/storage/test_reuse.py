"""A stored result is used again only if all that made it is known to be the same."""

import errno
import fcntl
import json
import os
import shutil

import numpy as np
import pytest

import lmpc_dist as lmpc
from lmpc_dist.minmax.method import MinMaxLearning
from lmpc_dist.storage import versions
from lmpc_dist.storage.identity import require_same
from lmpc_dist.storage.lock import locked
from tests.support import ONE_STATE, ROOT, contents, paper

FIXTURES = ROOT / "tests" / "fixtures" / "format-2"


def tiny(settings=None, **learning):
    learning = {"iterations": 1, "rollouts": 5, "validation": 0, "horizon": 1, **learning}
    return paper({**ONE_STATE, **(settings or {})}, **learning)


def edit(path, change):
    manifest = json.loads(path.read_text())
    change(manifest)
    path.write_text(json.dumps(manifest))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return lmpc.run(tiny(), tmp_path_factory.mktemp("tiny"), workers=0).path


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def with_gusts(chance, **learning):
    def sampler(rng, size):
        calm = rng.uniform(-0.01, 0.01, size)
        return np.where(rng.random(size) < chance, 0.1, calm)

    return tiny({"disturbance.sampler": sampler}, **learning)


def test_samplers_that_differ_in_a_rare_gust_share_nothing(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    calm, gusty = (lmpc.run(with_gusts(p, rollouts=500), workers=0) for p in (0, 0.01))
    assert calm.trajectories().to_pandas().w1.max() <= 0.01
    assert gusty.trajectories().to_pandas().w1.max() == 0.1
    with pytest.raises(lmpc.InputError, match="sampler is different in its code"):
        lmpc.run(with_gusts(0.01, rollouts=500), calm.path, workers=0)
    before = contents(gusty.path)
    assert lmpc.run(with_gusts(0.01, rollouts=500), workers=0).path == gusty.path
    assert contents(gusty.path) == before
    assert "sampler" not in caplog.text

    lmpc.sweep(with_gusts(0), "s", seeds=1, workers=0)
    with pytest.raises(lmpc.InputError, match="sampler is different in its code"):
        lmpc.sweep(with_gusts(0.01), "s", seeds=1, workers=0)


def test_a_sampler_that_reads_a_file_is_reused_only_on_the_users_word(
    tmp_path, monkeypatch, caplog
):
    def sampler(rng, size):
        return rng.choice(np.fromfile("wind", sep=" "), size)

    monkeypatch.chdir(tmp_path)
    (tmp_path / "wind").write_text("-0.1 0.1")
    problem = tiny({"disturbance.sampler": sampler})
    first = lmpc.run(problem, workers=0)
    assert "cannot be resumed" in caplog.text
    assert lmpc.run(problem, workers=0).path != first.path
    with pytest.raises(lmpc.InputError, match=r"uses numpy.fromfile.* lmpc_fingerprint"):
        lmpc.run(problem, first.path, workers=0)
    sampler.lmpc_fingerprint = "v1"
    assert lmpc.run(problem, workers=0).path == lmpc.run(problem, workers=0).path


def test_a_run_stored_with_draws_alone_resumes_with_a_warning(tmp_path, caplog):
    def as_format_2(manifest):
        del manifest["checksum"], manifest["fingerprints"]["disturbance.sampler.pickle"]
        manifest["format_version"] = 2

    lmpc.run(with_gusts(0), tmp_path, workers=0)
    edit(tmp_path / "run.json", as_format_2)
    assert lmpc.run(with_gusts(0, iterations=2), tmp_path, workers=0).iterations == [1, 2]
    assert "without a digest of the code of disturbance.sampler" in caplog.text
    with pytest.raises(lmpc.InputError, match="sampler is different in what it draws"):
        lmpc.run(with_gusts(0.5), tmp_path, workers=0)


def test_a_run_with_an_older_digest_of_its_simulator_is_used_with_one_warning(tmp_path, caplog):
    def resume(run):
        lmpc.run(run.problem, run.path, workers=0)

    uses = [resume, lambda run: run.replay(1, 0), lambda run: lmpc.validate(run, 1, workers=0)]
    for number, use in enumerate(uses):
        path = shutil.copytree(FIXTURES.with_name("format-3") / "learned-W", tmp_path / f"{number}")
        caplog.clear()
        use(lmpc.open_run(path))
        (warning,) = (message for message in caplog.messages if "task.simulator" in message)
        assert "without a digest of the code of task.simulator" in warning


def test_an_older_digest_that_was_unknown_still_forbids_a_resume(tmp_path):
    stored = {"task.simulator": "given", "task.simulator.code": "unknown: it uses numpy.load"}
    with pytest.raises(lmpc.InputError, match=r"task.simulator cannot be compared .* numpy.load"):
        require_same(tmp_path, stored, {"task.simulator": "given", "task.simulator.pickle": "0f"})


def test_a_sweep_notices_that_one_data_file_has_changed(tmp_path):
    logs, out = [tmp_path / "a.csv", tmp_path / "b.csv"], tmp_path / "s"

    def swept():
        return lmpc.sweep(tiny(), out, vary={"task.data": logs}, workers=0)

    for log in logs:
        log.write_text("x,u\n2,-1\n1,-1\n0,\n")
    first = swept()
    untouched = contents(out / first.cell[0])
    logs[1].write_text("x,u\n3,-1\n2,-1\n1,-1\n0,\n")
    with pytest.warns(
        RuntimeWarning, match=r"task.data is different in the files' content.*delete"
    ):
        table = swept()
    assert table[table["task.data"] == str(logs[1])].iteration.isna().all()
    shutil.rmtree(out / first.cell[2])
    assert swept().query("iteration == 0").steps.tolist() == [2, 3]
    assert contents(out / first.cell[0]) == untouched


@pytest.mark.parametrize(
    "change",
    [
        lambda manifest: manifest["problem"]["constraints"]["input"].update(upper=[2.0]),
        lambda manifest: manifest["goal"].update(gain=[[-0.5]]),
        lambda manifest: manifest.update(format_version=2),
        lambda manifest: manifest.pop("checksum"),
    ],
)
def test_an_edited_manifest_is_noticed(copy, change):
    original = (copy / "run.json").read_text()
    edit(copy / "run.json", change)
    for use in (lmpc.open_run, lmpc.validate, lambda path: lmpc.run(tiny(), path, workers=0)):
        with pytest.raises(lmpc.StorageError, match=r"run.json was edited.* Undo the edit"):
            use(copy)
    (copy / "run.json").write_text(json.dumps(json.loads(original), sort_keys=True, indent=4))
    assert lmpc.open_run(copy).iterations == [1]


def test_an_edited_sweep_or_cell_is_noticed(tmp_path):
    def loosen(manifest):
        manifest["problem"]["constraints"]["state"]["upper"] = [20.0]

    cell = lmpc.sweep(tiny(), tmp_path, seeds=1, workers=0).cell[0]
    edit(tmp_path / cell / "run.json", loosen)
    with pytest.warns(RuntimeWarning, match=r"run.json was edited"):
        lmpc.sweep(tiny(), tmp_path, seeds=1, workers=0)
    edit(tmp_path / "sweep.json", loosen)
    with pytest.raises(lmpc.StorageError, match=r"sweep.json was edited"):
        lmpc.open_sweep(tmp_path)


@pytest.mark.parametrize("name", ["run", "tube"])
@pytest.mark.parametrize(
    "change",
    [
        lambda manifest: manifest.pop("goal"),
        lambda manifest: manifest["goal"].update(gain=[[1, 2, 3]]),
        lambda manifest: manifest["goal"].update(vertices=[[1, 2], [3]]),
        lambda manifest: manifest["goal"].update(vertices=[[1, None]], h=[1]),
    ],
)
def test_damage_to_a_manifest_without_a_checksum_is_named(tmp_path, name, change):
    path = shutil.copytree(FIXTURES / name, tmp_path / name)
    edit(path / "run.json", change)
    with pytest.raises(lmpc.StorageError, match=r"run.json is damaged \(.*goal"):
        lmpc.open_run(path).controller()


def test_a_failure_of_our_own_is_not_blamed_on_the_file(finished, monkeypatch):
    def fail(problem, manifest):
        raise np.linalg.LinAlgError("singular")

    monkeypatch.setattr(MinMaxLearning, "restore", fail)
    for path in (finished, FIXTURES / "run"):
        with pytest.raises(np.linalg.LinAlgError):
            lmpc.open_run(path).controller()


@pytest.fixture
def upgrade(monkeypatch):
    """Makes numpy seem to be another version, and gives what a warning should then say."""

    def apply():
        upgraded = {**versions.installed(), "numpy": "99"}
        monkeypatch.setattr(versions, "installed", lambda: upgraded)
        return f"computed with numpy {np.__version__} (now 99)"

    return apply


@pytest.mark.parametrize(
    "use",
    [
        lambda path: lmpc.open_run(path).replay(1, 0),
        lambda path: lmpc.open_run(path).controller(2),  # which has not run, and so is built
        lambda path: lmpc.validate(path, 1, workers=0),
    ],
)
def test_other_library_versions_get_a_warning(copy, upgrade, caplog, use):
    use(copy)
    assert "computed with" not in caplog.text
    warning = upgrade()
    use(copy)
    assert warning in caplog.text


@pytest.mark.parametrize(("solver", "is_warned"), [("explicit", False), ("lp", True)])
def test_a_stored_controller_warns_only_if_a_library_picks_its_inputs(
    run, upgrade, caplog, solver, is_warned
):
    path, warning = run(tiny(solver=solver)).path, upgrade()
    lmpc.open_run(path).controller()
    assert (warning in caplog.text) == is_warned


def test_a_resume_warns_of_other_versions_and_records_them(copy, upgrade, caplog, monkeypatch):
    warning = upgrade()
    lmpc.run(tiny(iterations=2), copy, workers=0)
    assert warning in caplog.text
    monkeypatch.undo()
    caplog.clear()
    lmpc.open_run(copy).replay(1, 0)
    assert not caplog.text
    lmpc.open_run(copy).replay(2, 0)
    assert f"computed with numpy 99 (now {np.__version__})" in caplog.text


def test_a_wider_sweep_warns_of_other_versions(tmp_path, upgrade, caplog):
    lmpc.sweep(tiny(), tmp_path, seeds=1, workers=0)
    warning = upgrade()
    lmpc.sweep(tiny(), tmp_path, seeds=2, workers=0)
    assert warning in caplog.text


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_a_crash_on_a_file_system_without_locks_has_a_way_out(cli, copy, monkeypatch, number):
    def unsupported(file, operation):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", unsupported)
    (copy / ".lock").unlink(missing_ok=True)
    with locked(copy):
        mark = (copy / ".lock").read_bytes()
    assert "Finished" in cli("status", copy).out
    (copy / ".lock").write_bytes(mark)
    remedy = f"delete {copy / '.lock'} and run the same command"
    assert remedy in cli("status", copy).out
    with pytest.raises(lmpc.InputError, match=remedy):
        lmpc.run(tiny(iterations=2), copy, workers=0)
    (copy / ".lock").unlink()
    assert lmpc.run(tiny(iterations=2), copy, workers=0).iterations == [1, 2]
