"""The command's fitters and their flags."""

import shlex

import pytest
from command_support import AUTO, DATASETS, TABLE, R, assert_estimates

import lmkit
from lmkit.models.registry import MODELS


@pytest.mark.parametrize(
    ("fitter", "formula", "file", "flags", "expected"),
    [
        (
            "lm",
            "log(city_distance) ~ log(engine_size) + fuel",
            DATASETS / "auto.csv",
            "",
            R["auto"],
        ),
        (
            "glm",
            "chd ~ . - adiposity - typea",
            DATASETS / "heart.csv",
            "--family binomial",
            R["heart"],
        ),
        ("lm", "y ~ x", TABLE, "--weights w --method cholesky", R["weights"]["coef"]),
        ("lm", "y ~ x", TABLE, "--offset z --tol 1e-7", R["offset"]["coef"]),
        ("lm", "y ~ x", TABLE, "--subset b --missing raise", R["subset"]["coef"]),
        ("glm", "b ~ x", TABLE, "--family binomial --link probit --max-iter 50", R["probit"]),
    ],
)
def test_estimates_are_those_of_r(run, fitter, formula, file, flags, expected):
    status, output, messages = run(fitter, formula, file, *flags.split())
    assert (status, messages) == (0, "")
    assert_estimates(output, expected)


@pytest.mark.parametrize(
    ("fitter", "formula", "flags", "options"),
    [
        ("lm", "y ~ g", "--contrasts g=sum", {"contrasts": {"g": "sum"}}),
        ("glm", "b ~ x", "--family binomial --firth", {"family": "binomial", "firth": True}),
        (
            "glm",
            "count ~ x",
            "--family negative_binomial --theta 2 --start 1,0",
            {"family": "negative_binomial", "theta": 2.0, "start": [1, 0]},
        ),
        ("ridge", "y ~ x + z", "--penalty 3,30", {"penalty": [3, 30]}),
        (
            "ridge",
            "y ~ x + z",
            "--penalty 9 --no-standardize --penalize-intercept",
            {"penalty": 9.0, "standardize": False, "penalize_intercept": True},
        ),
        ("rq", "y ~ x", "--tau 0.31", {"tau": 0.31}),
        ("lad", "y ~ x", "--weights w", {"weights": "w"}),
        ("rlm", "y ~ x", "--psi hampel", {"psi": "hampel"}),
        ("heavy-lm", "y ~ x", "--df 4", {"df": 4.0}),
        ("multinom", "g ~ x", "--max-iter 50", {"max_iter": 50}),
        ("lda", "b ~ x", "--priors 0.2,0.8", {"priors": [0.2, 0.8]}),
        ("qda", "b ~ x", "--priors 0.2,0.8", {"priors": [0.2, 0.8]}),
        ("one_vs_rest", "g ~ x", "--fitter lm", {"fitter": lmkit.lm}),
        ("one-vs-one", "g ~ x", "--firth", {"firth": True}),
        ("rls", "y ~ x", "--forgetting 0.9 --prior 10", {"forgetting": 0.9, "prior": 10.0}),
    ],
)
@pytest.mark.filterwarnings("ignore::lmkit.LmkitWarning")
def test_flags_reach_the_fitter(run, fitter, formula, flags, options):
    fit = getattr(lmkit, fitter.replace("-", "_"))(formula, TABLE, **options)
    summary = (fit.result() if fitter == "rls" else fit).summary()
    assert run(fitter, formula, TABLE, *flags.split())[:2] == (0, f"{summary}\n")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--vcov HC3", {"vcov": "HC3"}),
        ("--lags 2", {"lags": 2}),
        ("--cluster brand", {"cluster": "brand"}),
        ("--cluster brand --cluster bodystyle", {"cluster": ["brand", "bodystyle"]}),
    ],
)
def test_covariances(run, flags, options):
    summary = lmkit.lm("hp ~ length", AUTO).summary(**options)
    assert run("lm", "hp ~ length", AUTO, *flags.split()) == (0, f"{summary}\n", "")


@pytest.mark.parametrize("fitter", MODELS)
def test_the_example_in_the_help_runs(run, fitter, monkeypatch):
    monkeypatch.chdir(DATASETS.parent)
    status, help, _ = run(fitter, "--help")
    assert status == 0
    assert help.isascii()
    status, output, _ = run(*shlex.split(help.splitlines()[-1])[1:])
    assert status == 0
    assert f"{fitter}(formula = " in output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["lm", "y ~ dya", TABLE], "Did you mean 'day'"),
        (["lm", "y ~ x +", TABLE], "^"),
        (["lm", "y ~ x", "absent.csv"], "There is no file"),
        (["lm", "g ~ x", TABLE], "glm --family binomial"),
        (["lm", "y ~ x", TABLE, "--subset", "x"], """--subset 'cyl > 4'."""),
        (["rq", "y ~ x", TABLE, "--tau", "2"], "--tau must be"),
        (["rq", "y ~ x", TABLE, "--stream"], "cannot take --stream"),
        (["lm", "y ~ x", TABLE, "--file-format", "word"], "--file-format must be"),
        (["lm", "y ~ x", TABLE, "--cluster", "absent"], "absent"),
        (["lm", "y ~ x + cut(x, df=2) +", TABLE], "cut(x, df=2)"),
        (["lm", "y ~ x", DATASETS], "parts of one table"),
        (["lm", "y ~ factor(x)", TABLE, "--max-columns", "5"], "--max-columns"),
        (["glm", "b ~ x", TABLE, "--family", "binomal"], "binomial"),
    ],
)
def test_errors(run, arguments, message):
    limit = lmkit.options.max_columns
    status, output, messages = run(*arguments)
    assert (status, output) == (1, "")
    assert messages.startswith("lmkit: error: ")
    assert message in messages
    assert lmkit.options.max_columns == limit


@pytest.mark.parametrize(
    "flags", ["--family binomial", "--max-columns 0", "--tol small", "--contrasts sum"]
)
def test_bad_usage(run, flags):
    status, output, messages = run("lm", "y ~ x", TABLE, *flags.split())
    assert (status, output) == (2, "")
    assert "usage:" in messages


def test_warnings_go_to_standard_error(run):
    status, output, messages = run("lm", "y ~ x + I(2 * x)", TABLE)
    assert status == 0
    assert messages.startswith("lmkit: warning: 'I(2 * x)' is aliased")
    assert "lmkit: warning" not in output


def test_version_and_help(run):
    assert run("--version") == (0, f"lmkit {lmkit.__version__}\n", "")
    assert "--family" in run("glm", "--help")[1]


def test_a_mixed_model_from_its_fit_to_its_predictions(run, tmp_path):
    sleep, saved, new = DATASETS / "sleep.csv", tmp_path / "m.json", tmp_path / "new.csv"
    fit = lmkit.lmer(formula := "reaction ~ days + (days | subject)", sleep)
    assert (
        run("lmer", formula, sleep, "--vcov", "KR", "--save", saved)[1] == f"{fit.summary('KR')}\n"
    )
    new.write_text("days,subject\n4,999\n")
    status, _, error = run("predict", saved, new)
    assert status
    assert "--new-groups" in error
    for flag in ("--new-groups", "--no-random"):
        found = float(run("predict", saved, new, flag)[1].split()[1])
        assert found == pytest.approx(fit.coef @ [1, 4])
    assert run("glmer", formula, sleep)[0] == 2  # it lacks --family
