"""The command."""

import io
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import BREAST, FLEET, breast, fit, units

import jaxsurv as js
from jaxsurv import cli
from jaxsurv.cli.arguments import MODELS

FORMULA = "Surv(time, event) ~ x"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command in a folder that holds units.csv, and returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    units().to_csv("units.csv", index=False)

    def command(*words):
        try:
            status = cli.main(words)
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command


@pytest.mark.slow
def test_a_real_process_fits_plots_and_saves_without_compiling(tmp_path):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | {"XDG_CACHE_HOME": str(tmp_path)}
    words = ["fit", "breast_cosmesis", BREAST, "--plot", "fit.png", "--save", "fit.json"]
    done = subprocess.run([sys.executable, "-m", "jaxsurv", *words], cwd=tmp_path, env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"") and b"treatment[T.radiation+chemo]" in done.stdout
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "jaxsurv").stat().st_mode & 0o077 == 0 and not any((tmp_path / "jaxsurv").iterdir())
    new = {"treatment": ["radiation"]}
    assert_allclose(
        js.load(tmp_path / "fit.json").survival([20], new), js.mixture_aft(BREAST, breast()).survival([20], new)
    )


def test_importing_is_light_and_changes_no_setting():
    code = (
        "import gc, sys, jax; before, frozen = dict(jax.config.values), gc.get_freeze_count(); import jaxsurv as js;"
        "js.kaplan_meier('Surv(t) ~ 1', {'t': [1, 2]});"
        "assert not {'numpyro', 'arviz', 'matplotlib'} & set(sys.modules) and before == jax.config.values;"
        "assert gc.isenabled() and gc.get_freeze_count() == frozen"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.slow
def test_every_model_has_a_name(run, model):
    status, output, _ = run("fit", "units.csv", FORMULA, "--model", model)
    assert status == 0 and output == f"{MODELS[model](FORMULA, js.read_table('units.csv')).summary()}\n"


def test_options_reach_the_estimator(run):
    output = run(
        "fit", "units.csv", FORMULA, "--model", "parametric", "--set", "family=lognormal", "--set", "robust=true"
    )[1]
    assert "lognormal" in output and "robust" in output


def test_predict_gives_one_row_for_each_and_keeps_text_as_text(run):
    model = fit("parametric_aft", units())
    model.save("fit.json")
    Path("new.csv").write_text("name,x,age\n=1+1,1,3\nplain,,3\n,,\n@home,0,5\n")
    status, output, _ = run("predict", "fit.json", "new.csv", "--times", "8", "--given", "age", "--level", "0.9")
    table = pd.read_csv(io.StringIO(output))
    assert status == 0 and list(table["name"].fillna("")) == ["'=1+1", "plain", "", "'@home"]
    expected = model.band("survival", [8], {"x": [1, None, None, 0]}, given=[3, 3, 3, 5], level=0.9)
    assert_allclose(table[["survival_8", "survival_8_lower", "survival_8_upper"]].T, [part[:, 0] for part in expected])


def test_predict_tells_apart_categories_that_are_the_same_number(run):
    js.kaplan_meier("Surv(t) ~ C(firmware)", {"t": [1, 9, 1, 9], "firmware": ["1.1", "1.10", "2", "2"]}).save(
        "fit.json"
    )
    Path("new.csv").write_text("firmware\n1.10\n1.1\n2.0\n")
    assert run("predict", "fit.json", "new.csv", "--times", "5")[1].split()[1:] == ["1.10,1.0", "1.1,0.0", "2.0,0.5"]


def test_compare(run):
    assert "10.01 on 1 df" in run("compare", "lung", "Surv(time, status) ~ sex", "--method", "logrank")[1]


def test_forecast(run):
    words = ("--horizons", "1", "5", "--output", "risk.csv", "--plot", "risk.svg")
    status, output, _ = run("forecast", "power_transformer", FLEET, *words)
    expected = js.spline_hazard(FLEET, js.datasets.load("power_transformer")).forecast([1, 5])
    assert status == 0 and str(expected) in output and "<svg" in Path("risk.svg").read_text()
    assert_allclose(pd.read_csv("risk.csv")["risk_5"], expected.ranking["risk_5"])


@pytest.mark.parametrize("words", [["fit", "--save"], ["forecast", "--horizons", "5", "--output"]])
def test_files_are_written_when_the_reader_has_gone(run, monkeypatch, words):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w", buffering=1) as closed, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", closed)
        status = cli.main([words[0], "units.csv", FORMULA, "--model", "parametric", *words[1:], "result"])
    assert status == 141 and Path("result").read_text().startswith(('{"format"', "time,event,x"))


def test_ages(run):
    Path("register.csv").write_text("id;built;broke\nA;02.01.2020;21.01.2020\nB;15.01.2020;\n")
    words = "--installed built --failed broke --start 2020-01-11 --end 2020-01-31 --unit days"
    table = pd.read_csv(io.StringIO(run("ages", "register.csv", *words.split())[1]))
    assert_allclose(table[["entry", "exit", "event"]], [[9, 19, 1], [0, 16, 0]])


def test_ages_accounts_for_each_reason_and_passes_columns_through(run):
    rows = ["1.10,2004-12-01,2005-03-01,Failure", "1.1,2004-12-01,2005-04-01,failed", "2E3,2004-12-01,,"]
    Path("register.csv").write_text("\n".join(["id,built,gone,why", *rows, ""]))
    words = "ages register.csv --installed built --removed gone --reason why --failures failure --start 2005 --end 2005"
    status, output, errors = run(*words.split(), "--unit", "days")
    added = ["31.0,90.0,1,failure,False", "31.0,121.0,0,none,False", "31.0,395.0,0,none,True"]
    assert status == 0 and output.splitlines()[1:] == [f"{row},{new}" for row, new in zip(rows, added, strict=True)]
    assert [" ".join(line.split()) for line in errors.splitlines()[1:]] == [
        "failure 1 failure",
        "failed 1 removed without failure",
        "(empty) 1 in service at the end",
    ]
    for name, read in (("out.xlsx", lambda path: pd.read_excel(path, dtype=object)), ("out.parquet", pd.read_parquet)):
        run(*words.split(), "--output", name)
        assert read(name)[["id", "event"]].to_dict("list") == {"id": ["1.10", "1.1", "2E3"], "event": [1, 0, 0]}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit", "absent.csv", FORMULA], "no file absent.csv"),
        (["fit", ".", FORMULA], "directory"),
        (["fit", "units.csv", "Surv(tim, event) ~ x"], "Did you mean 'time'"),
        (["fit", "units.csv", "Surv(time - 100, event) ~ x"], "[lines 2, 3, 4, 5, 6 of the file]"),
        (["fit", "units.csv", "Surv(x + 1, x) ~ 1", "--model", "parametric"], "no maximum"),
        (["fit", "units.csv", FORMULA, "--model", "forest"], "invalid choice"),
        (["fit", "units.csv", FORMULA, "--set", "knot=20"], "Did you mean 'knots'"),
        (["fit", "units.csv", FORMULA, "--save", "units.csv"], "already an input"),
        (["fit", "units.csv", FORMULA, "--plot", "absent/fit.png"], "folder does not exist"),
        (["predict", "units.csv", "units.csv"], "not a saved jaxsurv fit"),
        ([], "required"),
    ],
)
def test_an_error_is_a_line_or_two(run, words, message):
    status, output, errors = run(*words)
    assert status and not output and message in errors and len(errors.splitlines()) <= 2


def test_contrasts_and_models_are_the_librarys(run):
    for name, right in (("small", "1"), ("large", "x")):
        run("fit", "units.csv", f"Surv(time, event) ~ {right}", "--model", "parametric", "--save", f"{name}.json")
    small, large = js.load("small.json"), js.load("large.json")
    words = ["contrast", "large.json", "--of", "x=1", "--versus", "x=0", "--times", "5", "9"]
    expected = large.contrast("survival", [5, 9], {"x": 1}, {"x": 0})
    for more in (["--plot", "gap.png"], ["--average", "units.csv"]):
        status, out, _ = run(*words, *more, "--output", "gap.csv")
        assert status == 0 and "Difference in survival" in out
        assert_allclose(pd.read_csv("gap.csv", index_col="time"), expected, rtol=1e-6)
    large.average({"x": [0, 1]}).save("average.json")
    assert run("contrast", "average.json", *words[2:], "--output", "gap.csv")[0] == 0
    assert_allclose(pd.read_csv("gap.csv", index_col="time"), expected, rtol=1e-6)
    assert "Did you mean 'x'" in run(*words, "--at", "xx=3")[2]
    status, out, _ = run("models", "small.json", "large.json", "--nested")
    assert status == 0 and out.index("large.json") < out.index("small.json")
    assert f"{js.likelihood_ratio_test(small, large).statistic:.4g} on 1 df" in out
    assert "p_holm" in run("compare", "units.csv", FORMULA, "--method", "logrank", "--pairwise")[1]


def test_markers_of_missing_values_and_a_flag_of_the_censored(run):
    Path("trial.csv").write_text("AVAL,CNSR\n3,0\n--,0\n5,1\n-99,1\n[Not Available],0\n")
    words = ["fit", "trial.csv", "Surv(AVAL, CNSR) ~ 1", "--model", "kaplan_meier"]
    status, output, errors = run(*words, "--missing", "-99", "[Not Available]", "--missing=--")
    assert status == 0 and "2 (1 exact, 1 right-censored)" in output and errors.count("write CNSR == 0") == 1


posix = pytest.mark.skipif(os.name != "posix", reason="signals and limits")
# Ctrl-C arrives when Python audits the event that is named.
INTERRUPTER = """import os, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(lambda event, args: {!r} in event + str(args[:1]) and os.kill(os.getpid(), signal.SIGINT))
"""


@posix
@pytest.mark.parametrize("start", [["-m", "jaxsurv"], ["bin/jaxsurv"]])
@pytest.mark.parametrize("moment", ["import('jax'", "os.rename('/"])
def test_an_interrupt_leaves_no_traceback_and_the_earlier_output(tmp_path, start, moment):
    (folder := tmp_path / "bin").mkdir()
    (folder / "sitecustomize.py").write_text(INTERRUPTER.format(moment))
    (folder / "jaxsurv").write_text("from jaxsurv.cli import run\nrun()")
    paths = os.pathsep.join([str(folder), str(Path(js.__file__).parents[1])])
    environment = os.environ | {"PYTHONPATH": paths, "PYTHONDONTWRITEBYTECODE": "1"}
    (tmp_path / "out.csv").write_text("earlier")
    words = "ages simulated_register --installed installed --failed removed --end 2025 --output out.csv"
    done = subprocess.run([sys.executable, *start, *words.split()], cwd=tmp_path, env=environment, capture_output=True)
    assert (done.returncode, done.stderr, (tmp_path / "out.csv").read_text()) == (-signal.SIGINT, b"", "earlier")


def test_the_library_leaves_the_interrupt_to_python():
    code = "import signal as s; s.signal(2, s.default_int_handler); import jaxsurv; assert callable(s.getsignal(2))"
    assert subprocess.run([sys.executable, "-c", code, "-m", "jaxsurv"]).returncode == 0


@posix
def test_a_workbook_on_a_full_disk_is_one_line(tmp_path):
    words = "ages simulated_register --installed installed --failed removed --end 2025 --output out.xlsx"
    # Without -B, Python would cut its own bytecode files off at the limit, and later imports would fail on them.
    line = ["sh", "-c", f'ulimit -f 16; exec "$0" -B -m jaxsurv {words}', sys.executable]
    done = subprocess.run(line, cwd=tmp_path, env=os.environ | {"TMPDIR": str(tmp_path)}, capture_output=True)
    assert done.returncode == 1 and re.fullmatch(b"jaxsurv: error: .*\n", done.stderr) and not os.listdir(tmp_path)


def test_ages_from_a_log_name_each_file_s_own_lines(run):
    Path("pipes.csv").write_text("id,laid\n1.1,2020-01-01\n1.10,2020-01-11\n3,2021-01-01\n")
    Path("log.csv").write_text("Breaks\n\nid,day\n1.10,2020-01-21\n7,2020-01-22\n")
    words = "ages pipes.csv --installed laid --end 2020-01-31 --unit days --id id --events log.csv --event-date day"
    status, output, errors = run(*words.split())
    spells = ["1.1,2020-01-01,0.0,30.0,0,True", "1.10,2020-01-11,0.0,10.0,1,False", "1.10,2020-01-11,10.0,20.0,0,True"]
    assert status == 0 and output.splitlines() == ["id,laid,entry,exit,event,in_service", *spells]
    assert "row 1 of the log [line 5 of the file]" in errors and "row 2 [line 4 of the file]" in errors
    assert "already an input" in run(*words.split(), "--output", "log.csv")[2]


def test_ages_from_a_chart(run):
    Path("chart.csv").write_text("Month,Shipped,Feb-24,Mar-24\nJan-24,100,2,3\nFeb-24,50,,1\n")
    status, output, errors = run("ages", "chart.csv", "--returns", "--warranty", "12")
    assert status == 0 and list(pd.read_csv(io.StringIO(output))["count"]) == [2, 3, 95, 1, 49]
    assert errors.startswith("6 of 150 units were returned up to Mar 2024.")
    assert "--unit does not go with --returns" in run("ages", "chart.csv", "--returns", "--unit", "days")[2]
    assert "add --returns" in run("ages", "chart.csv")[2]
