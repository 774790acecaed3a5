"""The cache of compiled programs never gives a wrong answer, and never stands in the way."""

import functools
import os
import shutil
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import numpyro.distributions as dist
import pytest
from jaxsurv.runtime.fingerprints import fingerprint
from samples import compilations, units

import jaxsurv as js
from jaxsurv import core
from jaxsurv.bayes.priors import Priors, pack_normals, unpack_normals
from jaxsurv.core.special import safe_log
from jaxsurv.runtime import executables, fingerprints, programs, store
from jaxsurv.runtime.compiling import compiled, jit
from jaxsurv.runtime.store import Store

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="modes and owners")

SCRIPT = """
import jax
before, events = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
import jaxsurv as js
fit = js.parametric_aft("Surv(time, status) ~ age", js.datasets.load("lung"))
assert before.items() <= jax.config.values.items()
print(fit.coef.to_numpy().tobytes().hex(), any("compile" in event for event in events))
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty cache, with JAX's own turned off."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for name in ("JAXSURV_CACHE", "JAX_COMPILATION_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    monkeypatch.setattr("jax._src.compilation_cache.is_cache_used", lambda _: False)
    programs.forget()
    yield tmp_path / "jaxsurv"
    jax.config.update("jax_compilation_cache_dir", before)


def compiles(values=(1.0, 2.0)):
    """Whether a process that starts now has to compile a small function. Its answer is checked."""
    programs.forget()
    with compilations() as events:
        np.testing.assert_allclose(compiled(safe_log)(np.array(values)), np.log(values), rtol=1e-6)
    return bool(events)


def entries(folder):
    return sorted(folder.glob("*.program"))


def test_a_program_is_compiled_once_for_each_shape_and_type(folder):
    assert compiles() and not compiles((3.0, 4.0))
    assert compiles((1.0, 2.0, 3.0)) and compiles(np.float32([1, 2])) and len(entries(folder)) == 3


def test_processes_share_one_cache_and_a_later_one_traces_nothing(tmp_path):
    def process(_):
        done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout.split()

    with ThreadPoolExecutor(2) as threads:
        first, second = threads.map(process, range(2))
    # The solver calls LAPACK, which nothing else in the last process has linked.
    assert process(2) == [first[0], "False"] and second[0] == first[0] and "True" in (first[1], second[1])


def test_a_reader_sees_a_whole_entry_while_others_write_it():
    shared, versions = Store.open(), [bytes([i]) * 200_000 for i in range(4)]

    def write_and_read(content):
        shared.write("key", content)
        return shared.read("key")

    with ThreadPoolExecutor(4) as threads:
        assert set(threads.map(write_and_read, versions * 20)) <= set(versions)
    assert [path.name for path in shared.folder.iterdir()] == ["key.program"]


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[:-1],
        lambda content: content + b"\0",
        lambda content: content[:99] + bytes([content[99] ^ 1]) + content[100:],
    ],
)
def test_a_damaged_entry_is_replaced_without_being_loaded(folder, monkeypatch, damage):
    compiles()
    (entry,) = entries(folder)
    entry.write_bytes(damage(entry.read_bytes()))
    loaded = []
    with monkeypatch.context() as patch:
        patch.setattr(executables, "_load", loaded.append)
        assert compiles() and not loaded
    assert not compiles()


def test_an_entry_under_anothers_name_or_one_that_jax_refuses_is_replaced(folder):
    compiles(), compiles((1.0, 2.0, 3.0))
    one, other = entries(folder)
    shutil.copy(one, other)
    Store(folder).write(one.stem, b"no program")
    assert compiles() and compiles((1.0, 2.0, 3.0)) and not compiles()


def test_it_is_private_whatever_the_umask(folder):
    before = os.umask(0)
    try:
        folder.mkdir()
        compiles()
    finally:
        os.umask(before)
    assert [path.stat().st_mode & 0o777 for path in (folder, *entries(folder))] == [0o700, 0o600]


def test_what_another_user_could_have_written_is_not_read(folder, monkeypatch):
    compiles()
    (entry,) = entries(folder)
    entry.chmod(0o666)
    assert compiles() and not compiles()
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert Store.open() is None and Store(folder).read(entry.stem) is None


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    kept = Store.open()
    (folder / "notes.txt").write_bytes(bytes(9000))
    for age, key in enumerate("abc"):
        kept.write(key, bytes(1000))
        os.utime(folder / f"{key}.program", (age, age))
    kept.read("a")
    kept.write("d", bytes(1000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d", "notes"]


def test_a_folder_that_cannot_be_made_is_harmless(folder):
    folder.write_text("a file in its place")
    assert compiles() and compiles()


@pytest.mark.parametrize("step", ["tempfile.mkstemp", "os.replace"])
def test_a_folder_that_cannot_be_written_is_harmless(folder, monkeypatch, step):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(step, refuse)
    assert compiles() and compiles() and not any(folder.iterdir())


def test_it_can_be_turned_off(folder, monkeypatch):
    monkeypatch.setenv("JAXSURV_CACHE", "0")
    assert compiles() and not folder.exists()
    monkeypatch.setenv("JAXSURV_CACHE", "1")
    compiles()
    monkeypatch.setenv("JAXSURV_CACHE", "0")
    assert compiles()


def test_jaxs_own_cache_takes_its_place(folder, tmp_path):
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "jax"))
    assert compiles() and not folder.exists()


@pytest.mark.skipif(sys.platform != "linux", reason="XDG")
def test_a_relative_cache_home_is_ignored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    assert Store.open().folder == tmp_path / ".cache/jaxsurv" and not Path("relative").exists()


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(jax, "__version__", "9"),
        lambda patch: patch.setattr(jaxlib, "__version__", "9"),
        lambda patch: patch.setattr(fingerprints, "_processor", lambda: "another"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false"),
        lambda patch: patch.setitem(programs._DRAFT, "xla_backend_optimization_level", 1),
    ],
)
def test_other_versions_processors_flags_and_options_have_other_entries(folder, monkeypatch, change):
    compiles()
    change(monkeypatch)
    assert compiles() and len(entries(folder)) == 2


def test_jaxs_settings_are_in_the_key():
    compiles()
    with jax.default_matmul_precision("bfloat16"):
        assert compiles()
    assert jit(safe_log)(np.ones(2)).dtype == np.float32 and compiled(safe_log)(np.ones(2)).dtype == np.float64


def test_the_source_is_in_the_key_and_an_edit_after_import_stops_the_cache(tmp_path, monkeypatch):
    source, keys = tmp_path / "package" / "module.py", []
    source.parent.mkdir()
    monkeypatch.setattr(fingerprints, "_PACKAGE", source.parent)
    monkeypatch.setattr(fingerprints, "_source", fingerprints._source.__wrapped__)
    for text in ("a = 1", "a = 2", "a = 1"):
        source.write_text(text)
        monkeypatch.setattr(fingerprints, "_FILES_AT_IMPORT", fingerprints._files())
        keys.append(fingerprint(safe_log))
    assert keys[0] == keys[2] != keys[1]
    source.write_text("a = 10")
    assert fingerprint(safe_log) is None


def test_every_static_value_is_in_the_key():
    rows = core.Rows(*np.ones((4, 3)))
    values = [1, 1.0, True, "1", (1,), [1], None, np.float32(1), 0.1, np.nextafter(0.1, 1), core.cox, core.maximize]
    trees = [rows, replace(rows, intervals=False), replace(rows, entry=rows.lower), {"a": 1}, {"b": 1}]
    trees += [core.ParametricAFT(), core.ParametricAFT("lognormal"), core.ParametricAFT(scale_columns=1)]
    keys = {fingerprint(value) for value in [*values, *map(jax.tree.structure, trees)]}
    assert None not in keys and len(keys) == len(values) + len(trees)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Heir(core.ParametricAFT):
    pass


def test_priors_have_a_key_only_in_a_fixed_order():
    """NumPyro takes the order of a distribution's leaves from a set, so loc and scale can change places."""
    priors = Priors(coef=dist.Normal(1.0, 2.0))
    for prior in (priors.coef, priors.log_lambda):
        assert fingerprint(jax.tree.structure([prior])) is None
        assert fingerprint(jax.tree.structure(pack_normals([prior])))
    assert jax.tree.leaves(pack_normals(priors.coef)) == [1, 2]
    assert unpack_normals(pack_normals(priors.coef)).log_prob(0.3) == priors.coef.log_prob(0.3)
    assert fingerprint(jax.tree.structure(pack_normals([dist.Cauchy(0.0, 1.0)]))) is None


def test_a_users_code_has_no_key(monkeypatch):
    look_alike = functools.wraps(safe_log)(lambda x: x)
    for value in (compiles, lambda x: x, look_alike, functools.partial(safe_log), jax.tree.structure(Heir()), object()):
        assert fingerprint(safe_log, (value,)) is None
    monkeypatch.setitem(core.FAMILIES, "weibull", replace(core.FAMILIES["weibull"], log_density=look_alike))
    assert fingerprint(core.ParametricAFT()) is None


@pytest.mark.parametrize(
    ("model", "start"), [(lambda params, time, x: jnp.exp(params[0]) * time, [-2.0]), (Heir("exponential"), [2.0])]
)
def test_a_users_model_is_not_written(folder, model, start):
    js.custom_model("Surv(time, event) ~ 1", units(), model, start=start).survival([5])
    assert not entries(folder)


def test_reading_an_entry_takes_no_more_memory_than_it_needs():
    kept = Store.open()
    kept.write("small", b"code")
    tracemalloc.start()
    content, peak = kept.read("small"), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert content == b"code" and peak < 1e6
