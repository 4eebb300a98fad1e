"""Equal digests must mean equal functions, and the same script must give the same digest again."""

import json
import os
import subprocess
import sys
from types import ModuleType

import cloudpickle
import pytest

from lmpc_dist.loop.fingerprints import function_digest
from lmpc_dist.problem.user_simulator import is_unknown

PREAMBLE = """
import collections, dataclasses, enum, functools, math, types, typing
import numba, numpy as np, pandas as pd
from scipy import stats
"""
# Each defines f, in which GUST stands for a number that matters.
PLACES = {
    "a constant": "def f(rng, k): return np.where(rng.random(k) < 0.01, GUST, 0)",
    "inner code": "def f(rng, k): return [(lambda: GUST)() for _ in range(k)]",
    "a default": "def f(rng, k, gust=GUST): return gust",
    "a keyword": "def f(rng, k, *, gust=GUST): return gust",
    "a global": "gust = GUST\ndef f(rng, k): return [gust for _ in range(k)]",
    "a closure": "f = (lambda gust: lambda rng, k: gust)(GUST)",
    "an attribute": "def f(rng, k): return f.gust\nf.gust = GUST",
    "a helper": "def g(k): return g(k - 1) if k else GUST\ndef f(rng, k): return g(k)",
    "a partial": "f = functools.partial(lambda gust, rng, k: math.sin(gust), GUST)",
    "a long array": "a = np.zeros(9999); a[5000] = GUST\ndef f(rng, k): return rng.choice(a, k)",
    "a set": "s = {'a', 'b', 'c', 'GUST'}\ndef f(rng, k): return k in s or k in {'d', 'e'}",
    "a table": "t = pd.DataFrame({'w': [GUST], 'note': ['a']})\ndef f(rng, k): return t.w",
    "a namespace": "c = types.SimpleNamespace(a={'b': [GUST]})\ndef f(rng, k): return c.a",
    "a module": "m = types.ModuleType('mine'); m.gust = GUST\ndef f(rng, k): return m.gust",
    "a computed name": "m = types.ModuleType('m'); m.a = GUST\ndef f(r, k): return getattr(m, 'a')",
    "an import": "def f(rng, k):\n import numpy as np\n return np.full(k, GUST)",
    "a cache": "g = functools.cache(lambda: GUST)\ndef f(rng, k): return g()",
    "numba": "g = numba.njit(lambda: GUST)\ndef f(rng, k): return g()",
    "vectorize": "g = np.vectorize(lambda x: GUST)\ndef f(rng, k): return g(k)",
    "a ufunc": "from scipy.special import erf\ndef f(rng, k): return erf(GUST)",
    "scipy": "d = stats.truncnorm(-1, GUST)\ndef f(rng, k): return d.rvs(k, random_state=rng)",
    "an enum": "class E(enum.Enum): A = GUST\ndef f(rng, k): return E.A.value",
    "a tuple": "class T(typing.NamedTuple): a: float\nt = T(GUST)\ndef f(rng, k): return t.a",
    "an object": """
@dataclasses.dataclass(frozen=True, slots=True)
class Wind:
    load: float
    more: list = dataclasses.field(default_factory=list)
    def __call__(self, rng, k): return self.load
f = Wind(GUST)""",
    "an attribute named load": """
plant = types.SimpleNamespace(load=GUST, open=True)
def f(rng, k): return np.full(k, plant.load * plant.open)""",
    "a cached property": """
class Wind:
    @functools.cached_property
    def gust(self): return GUST
def f(rng, k): return Wind().gust""",
    "a base class": """
class Base:
    @property
    def gust(self): return GUST
class Wind(Base):
    def draw(self, rng, k): return super().gust
f = Wind().draw""",
    "state that is not pickled": """
class Wind:
    def __getstate__(self): return {}
    def __call__(self, rng, k): return self.gust
f = Wind(); f.gust = GUST""",
    "state that its own reduction leaves out": """
class Wind:
    __slots__ = ("gust",)
    def __reduce__(self): return Wind, ()
    def __call__(self, rng, k): return self.gust
f = Wind(); f.gust = GUST""",
    "the items of a list with its own state": """
class Gusts(list):
    def __getstate__(self): return {}
    def __call__(self, rng, k): return self[0]
f = Gusts([GUST])""",
    "an object that holds itself": """
class Wind:
    def __call__(self, rng, k): return self.same.gust
f = Wind(); f.same, f.gust = f, GUST""",
    "a declared fingerprint": "def f(rng, k): return open('w')\nf.lmpc_fingerprint = 'vGUST'",
    "a wrapper of one": """
def g(rng, k): return 1
g.lmpc_fingerprint = 'v1'
f = functools.wraps(g)(lambda rng, k: GUST * g(rng, k))""",
}


def digest(source, gust="0.1"):
    module = sys.modules["users_script"] = ModuleType("users_script")
    try:
        exec(PREAMBLE + source.replace("GUST", gust), vars(module))
        return function_digest(module.f)
    finally:
        del sys.modules["users_script"]


@pytest.mark.parametrize("place", PLACES)
def test_a_change_anywhere_changes_the_digest(place):
    source = PLACES[place]
    assert not is_unknown(digest(source))
    assert digest(source) == digest(f"# moved down\nunrelated = 1\n{source}")
    assert digest(source) != digest(source, "0.1000000001")


def test_another_process_finds_the_same_digests():
    script = f"import json, runpy; m = runpy.run_path({__file__!r}); " + (
        "print(json.dumps([m['digest'](source) for source in m['PLACES'].values()]))"
    )
    environment = {**os.environ, "PYTHONHASHSEED": "random"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment)
    assert dict(zip(PLACES, json.loads(printed), strict=True)) == {
        place: digest(source) for place, source in PLACES.items()
    }


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("def f(): return np.load('w.npy')", "numpy.load"),
        ("from numpy import loadtxt\ndef f(): return loadtxt('w')", "loadtxt"),
        ("def f():\n import numpy\n return numpy.load('w.npy')", "numpy.load"),
        ("def f(): return pd.read_csv('w')", "pandas.read_csv"),
        ("def f(): return open('w').read()", "uses open"),
        ("import os\ndef f(): return os.environ['GUST']", "uses os"),
        ("from os import environ\ndef f(): return environ['GUST']", "os._Environ"),
        ("from time import time\ndef f(): return time()", "time.time"),
        ("from pathlib import Path\np = Path('w')\ndef f(): return p.read_text()", "pathlib"),
        ("def f(): return globals()['gust']", "globals"),
        ("import numpy as N\ndef f(): return [N.load(w) for w in 'ab']", "numpy.load"),
        ("def f():\n from numpy import load\n return load('w.npy')", "numpy.load"),
        ("def f():\n import numpy as N\n return N.load('w.npy')", "numpy.load"),
        ("def f():\n import numpy as N\n return [N.load(w) for w in 'ab']", "numpy.load"),
        ("f = (lambda N: lambda: N.load('w.npy'))(np)", "numpy.load"),
        ("def f(): return np.lib.format.read_array(0)", "numpy.lib.format.read_array"),
        ("def f(): return np.lib.npyio.NpzFile('w.npz')", "NpzFile"),
        ("import scipy\ndef f(): return scipy.io.mmread('w')", "scipy.io"),
        ("from scipy.io import loadmat\ndef f(): return loadmat('w')", "scipy.io"),
        ("import pyarrow.parquet as pq\ndef f(): return pq.read_table('w')", "it uses"),
        ("class W:\n def f(self): return np.loadtxt('w')\nf = W().f", "numpy.loadtxt"),
        ("def f():\n import mine\n return mine.gust", "uses mine"),
        ("g = (k for k in [1])\ndef f(): return next(g)", "generator"),
        ("from daqp import solve\ndef f(): return solve()", "solve"),
    ],
)
def test_what_cannot_be_looked_into_is_unknown(source, reason):
    assert is_unknown(digest(source))
    assert reason in digest(source)


def test_an_imported_module_counts_by_its_content_and_not_by_its_place(tmp_path, monkeypatch):
    def imported(folder, text):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "wind.py").write_text(text)
        monkeypatch.syspath_prepend(tmp_path / folder)
        try:
            return [digest("from wind import f"), digest("import wind\nf = lambda: wind.f()")]
        finally:
            del sys.modules["wind"]

    text = "gust = 0.1\ndef f(): return gust"
    first = imported("a", text)
    assert not any(map(is_unknown, first))
    assert imported("b", f"# moved\n{text}") == first
    assert not set(imported("c", text.replace("0.1", "0.2"))) & set(first)
    assert not cloudpickle.cloudpickle.list_registry_pickle_by_value()
