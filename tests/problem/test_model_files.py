"""system.file: matrices from MATLAB and numpy."""

import io
import struct
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat
from scipy.sparse import csc_matrix

import lmpc_dist as lmpc
from lmpc_dist.plant.dynamics import Dynamics
from tests.support import paper

A, B, C = np.array([[1.0, 1], [0, 1]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])


def element(kind, content):
    """Of MATLAB's format 5."""
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def with_ss_object(path, **matrices):
    """As MATLAB saves an object: class 17, with no shape, and "MCOS" after its name."""
    savemat(path, matrices)
    flags = element(6, struct.pack("<II", 17, 0))
    texts = b"".join(element(1, text) for text in (b"sys", b"MCOS", b"ss"))
    savemat(inner := io.BytesIO(), {"x": np.uint32([0xDD000000, 2, 1, 1, 1, 1])})
    path.write_bytes(path.read_bytes() + element(14, flags + texts + inner.getvalue()[128:]))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path.with_name("unpickled"),)


GOOD = {
    "plain.npz": lambda path: np.savez(path, A=A, B=B, C=C, D=0),
    "flat.npz": lambda path: np.savez_compressed(path, A=A.astype(int), B=B.ravel(), C=C[0]),
    "others.npz": lambda path: np.savez(path, A=A, B=B, C=C, note=Trap(path), big=np.zeros(10**6)),
    "v5.mat": lambda path: savemat(path, {"A": A, "B": B, "C": C, "D": [], "note": "text"}),
    "v7.MAT": lambda path: savemat(path, {"A": A, "B": B, "C": C}, False, do_compression=True),
    "v4.mat": lambda path: savemat(path, {"A": A, "B": B, "C": C}, format="4"),
    "kinds.mat": lambda path: savemat(path, {"A": csc_matrix(A), "B": B > 0, "C": C + 0j}),
    "workspace.mat": lambda path: with_ss_object(path, A=A, B=B, C=C),
}
BAD = {
    "ss.mat": (with_ss_object, ["a MATLAB object", "ssdata(sys)", "-v7"]),
    "struct.mat": (lambda path: savemat(path, {"sys": {"A": A, "B": B}}), ["no matrix A", "sys"]),
    "v73.mat": (
        lambda path: path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400)),
        ["v7.3", "save('model.mat', 'A', 'B', '-v7')"],
    ),
    "octave.mat": (lambda path: path.write_text("# Created by Octave\n" * 9), ["damaged", "-v7"]),
    "cell.mat": (lambda path: savemat(path, {"A": A.astype(object), "B": B}), ["real numbers"]),
    "complex.mat": (lambda path: savemat(path, {"A": A * 1j, "B": B}), ["real numbers"]),
    "sparse.mat": (
        lambda path: savemat(path, {"A": csc_matrix((10**5, 10**5)), "B": B}),
        ["above the limit"],
    ),
    "pickle.npz": (lambda path: np.savez(path, A=Trap(path), B=B), ["real numbers", "savez"]),
    "unnamed.npz": (lambda path: np.savez(path, A, B), ["no matrix A", "arr_0", "A=A"]),
    "nan.npz": (lambda path: np.savez(path, A=A * np.nan, B=B), ["NaN"]),
    "period.npz": (lambda path: np.savez(path, A=A, B=B, Ts=-2), ["Ts", "sampling time"]),
    "shape.npz": (lambda path: np.savez(path, A=A, B=np.ones((3, 1))), ["system.B", "2 row(s)"]),
    "huge.npz": (lambda path: np.savez_compressed(path, A=np.eye(300), B=B), ["above the limit"]),
    "empty.npz": (Path.touch, ["damaged"]),
    "absent.mat": (lambda path: None, ["cannot read", "No such file"]),
    "model.csv": (Path.touch, [".mat or .npz"]),
}


@pytest.mark.parametrize("name", GOOD)
def test_a_file_gives_the_matrices(tmp_path, name):
    GOOD[name](tmp_path / name)
    assert paper({"system.file": tmp_path / name}) == paper({"system.C": C})
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("name", BAD)
def test_a_file_that_cannot_be_read_says_how_to_save_it(cli, tmp_path, name):
    write, words = BAD[name]
    write(tmp_path / name)
    result = cli("run", "paper", "--workers=0", "--set", f"system.file={name}")
    assert result.status == 2
    assert [word for word in words if word not in result.err] == []
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize(
    ("period", "keys", "continuous", "sampling_time"),
    [
        (0.1, {}, False, 0.1),
        (-1, {}, False, None),
        (0, {"sampling_time": 0.5}, True, 0.5),
        (0.1, {"continuous": False, "sampling_time": 0.1}, False, 0.1),
    ],
)
def test_ts_means_what_it_does_in_matlab(tmp_path, period, keys, continuous, sampling_time):
    savemat(tmp_path / "model.mat", {"A": A, "B": B, "Ts": period})
    system = paper({"system": {"file": tmp_path / "model.mat", **keys}}).system
    assert (system.continuous, system.sampling_time) == (continuous, sampling_time)


@pytest.mark.parametrize(
    ("period", "key", "value"),
    [
        (0.1, "continuous", True),
        (-1, "continuous", True),
        (0, "continuous", False),
        (0.1, "sampling_time", 0.2),
    ],
)
def test_a_key_that_contradicts_ts_is_refused(tmp_path, period, key, value):
    savemat(path := tmp_path / "model.mat", {"A": A, "B": B, "Ts": period})
    with pytest.raises(lmpc.InputError, match=rf"system.{key}: .* has Ts = {period},"):
        paper({"system": {"file": path, "sampling_time": 0.1, key: value}})


@pytest.mark.parametrize("key", ["system.continuous", "system.sampling_time"])
def test_a_later_setting_cannot_contradict_ts_either(tmp_path, key):
    savemat(path := tmp_path / "model.mat", {"A": A, "B": B, "Ts": 0.1})
    problem, value = paper({"system.file": path}), True if "continuous" in key else 0.2
    with pytest.raises(lmpc.InputError, match=f"{key}: the model itself"):
        problem.replace({key: value})
    assert problem.replace({key: value, "system.A": A, "system.B": B}).setting(key) == value


def descriptor(path, keys, **matrices):
    matrices = {"A": [[0, 1], [0, 0]], "B": B, "E": np.diag([1, 4])} | matrices
    savemat(path, matrices) if path.suffix == ".mat" else np.savez(path, **matrices)
    return paper({"system": {"file": path, **keys}, "disturbance.set": 0.1})


@pytest.mark.parametrize("name", ["model.mat", "model.npz"])
def test_a_square_e_needs_its_meaning(tmp_path, name):
    for keys in ({}, {"E": [0, 1]}):
        with pytest.raises(lmpc.InputError, match=r'file_E: .*"mass".*"disturbance"'):
            descriptor(tmp_path / name, keys)
    assert descriptor(tmp_path / name, {"file_E": "disturbance"}).system.E == [[1, 0], [0, 4]]
    assert descriptor(tmp_path / name, {}, E=np.eye(2)).system.E == [[1, 0], [0, 1]]


def test_a_continuous_mass_of_4_obeys_newton(tmp_path):
    problem = descriptor(tmp_path / "model.mat", {"file_E": "mass", "sampling_time": 2}, Ts=0)
    model = Dynamics.of(problem.system)
    assert np.hstack([model.A, model.B]) == pytest.approx(np.array([[1, 2, 0.5], [0, 1, 0.5]]))
    assert model.E is None
    assert lmpc.Problem(**problem.to_dict()) == problem


@pytest.mark.parametrize("E", [[[2, 1], [0.5, 3]], [[0, 1e-12], [1e9, 0]]])
def test_a_discrete_descriptor_model_obeys_its_equation(tmp_path, E):
    keys = {"file_E": "mass", "E": [0, 1]}
    model = Dynamics.of(descriptor(tmp_path / "model.npz", keys, A=A, E=E, Ts=0.1).system)
    assert np.dot(E, np.hstack([model.A, model.B])) == pytest.approx(np.hstack([A, B]))
    assert model.E.tolist() == [[0], [1]]


@pytest.mark.parametrize(
    ("keys", "E", "says"),
    [
        ({"file_E": "mass"}, np.diag([1, 0]), "is singular"),
        ({"file_E": "mass"}, [[0.1, 0.3], [0.7, 2.1]], "is singular"),
        ({"file_E": "mass"}, B, "no E of 2 by 2"),
        ({"file_E": "mas"}, A, "Did you mean 'mass'"),
        ({"file_E": "mass", "file": None, "A": A, "B": B}, A, "only beside system.file"),
    ],
)
def test_what_is_no_mass_matrix_is_refused(tmp_path, keys, E, says):
    with pytest.raises(lmpc.InputError, match=f"system.file_E: .*{says}"):
        descriptor(tmp_path / "model.npz", keys, E=E)


def test_the_file_lies_beside_its_problem_and_a_run_does_not_need_it_again(cli, tmp_path):
    (folder := tmp_path / "plant").mkdir()
    np.savez(folder / "model.npz", A=A, B=B, E=B, C=C)
    text = '[system]\nfile = "model.npz"\n[constraints]\ninput = 1\noutput = 5\n'
    (folder / "cart.toml").write_text(f"{text}[task]\nstart = [1, 0]\n[disturbance]\nset = 0.1")
    command = ["run", folder / "cart.toml", "--workers=0", "--out=run", "--iterations=1", "-R9"]
    assert cli(*command).status == 0
    np.savez(folder / "model.npz", A=A, B=2 * B, E=B, C=C)
    assert "system.B is" in cli(*command).err
    (folder / "model.npz").unlink()
    assert lmpc.open_run("run").problem.system.E == [[0], [1]]


def test_another_file_leaves_nothing_of_the_last_but_the_users_own_keys(tmp_path):
    np.savez(tmp_path / "first.npz", A=A, B=B, C=C, D=2, Ts=0.1)
    np.savez(tmp_path / "second.npz", A=A, B=2 * B)
    problem = paper({"system.file": tmp_path / "first.npz"}).replace({"system.time_unit": "h"})
    changed = problem.replace({"system.file": tmp_path / "second.npz"})
    assert changed == paper({"system.B": 2 * B, "system.time_unit": "h"})


@pytest.mark.parametrize("name", ["plain.npz", "v7.MAT"])
@given(cut=st.floats(0, 0.6))
def test_a_truncated_file_is_refused(tmp_path_factory, name, cut):
    GOOD[name](path := tmp_path_factory.mktemp("cut") / name)
    content = path.read_bytes()
    path.write_bytes(content[: int(cut * len(content))])
    with pytest.raises(lmpc.InputError, match=r"system\.file"):
        paper({"system.file": path})
