"""The cache of compiled programs never gives a wrong answer, and never stands in the way."""

import os
import shutil
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from samples import compilations, units

import jaxsurv as js
from jaxsurv import core
from jaxsurv.core.special import safe_log
from jaxsurv.runtime import cache as programs
from jaxsurv.runtime import cache as store
from jaxsurv.runtime.cache import Store
from jaxsurv.runtime.compiling import compiled, jit

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="modes and owners")

SCRIPT = """
import jax
before, events = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
import jaxsurv as js
fit = js.parametric_aft("Surv(time, status) ~ age", js.datasets.load("lung"))
assert before.items() <= jax.config.values.items()
print(fit.coef.to_numpy().tobytes().hex(), any("backend_compile" in event for event in events))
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


@pytest.mark.slow
def test_processes_share_one_cache_and_a_later_one_compiles_nothing(tmp_path):
    def process(_):
        done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout.split()

    with ThreadPoolExecutor(2) as threads:
        first, second = threads.map(process, range(2))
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
        patch.setattr("jax.experimental.serialize_executable.deserialize_and_load", lambda *args: loaded.append(args))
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
        lambda patch: patch.setattr(programs, "_processor", lambda: "another"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false"),
        lambda patch: patch.setitem(programs.CPU_OPTIONS, "xla_cpu_prefer_vector_width", 256),
    ],
)
def test_other_versions_processors_flags_and_options_have_other_entries(folder, monkeypatch, change):
    compiles()
    change(monkeypatch)
    assert compiles() and len(entries(folder)) == 2


def test_jaxs_settings_are_in_the_key():
    assert jit(safe_log)(np.ones(2)).dtype == np.float32 and compiled(safe_log)(np.ones(2)).dtype == np.float64


def test_the_key_follows_the_code_that_runs(folder):
    for factor in (2.0, 3.0, 2.0):
        programs.forget()
        assert compiled(lambda x, factor=factor: factor * x)(np.ones(1)) == factor
    assert len(entries(folder)) == 2


@jax.tree_util.register_static
@dataclass(frozen=True)
class Heir(core.ParametricAFT):
    pass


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
