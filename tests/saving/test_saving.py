"""A loaded model is the model that was saved, whichever release saved it."""

import hashlib
import json
import os
from importlib import resources
from pathlib import Path

import jsonschema
import pandas as pd
import pytest
from answers import answers
from hypothesis import given
from hypothesis import strategies as st
from saved_models import AUTO, ENV, MODELS, REREAD, fitted
from support import assert_close

from lmkit import DataError, FormulaError, LmkitError, lm, load
from lmkit.models import registry

HERE = Path(__file__).parent
STORED = sorted(path for path in HERE.glob("version_*/*.json") if path.stem not in REREAD)
ANSWERS = {
    f"version_{version}/{name}.json": given
    for version in (1, 2)
    for name, given in json.loads((HERE / f"answers_{version}.json").read_text()).items()
}


def predictions(fit):
    if hasattr(fit, "classes") or not hasattr(fit, "se") or getattr(fit, "absorbed", None):
        return pd.DataFrame(fit.predict(AUTO))
    return fit.predict(AUTO, interval="confidence")


@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_model_equals_the_original(name, tmp_path):
    fit, first, second = fitted(name), tmp_path / "first.json", tmp_path / "second.json"
    fit.save(first)
    load(first, env=ENV).save(second)
    loaded = load(second, env=ENV)
    assert type(loaded) is type(fit)
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(predictions(loaded), predictions(fit), rtol=1e-13)
    if hasattr(fit, "classes") or name in ("logistic", "ridge"):
        pd.testing.assert_series_equal(loaded.classify(AUTO), fit.classify(AUTO))
        assert str(loaded.confusion(AUTO)) == str(fit.confusion(AUTO))


def test_every_kind_is_stored():
    later = {"version_2": {"zeroinfl", "hurdle", "betareg", "tobit"}, "version_3": set()}
    later["version_2"] |= {"lmer", "lmer_nested", "glmer"}
    later["version_2"] |= {"gam", "gam_counts", "study", "lagged"}
    for version, absent in later.items():
        stored = {path.stem for path in STORED if path.parent.name == version}
        assert stored == MODELS.keys() - absent
    assert {json.loads(path.read_text()).get("model") for path in STORED} >= registry.MODELS.keys()


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_what_is_saved_follows_the_schema(path, tmp_path):
    schema = json.loads(resources.files("lmkit.saving").joinpath("schema.json").read_text())
    load(path, env=ENV).save(tmp_path / "m.json")
    document = json.loads((tmp_path / "m.json").read_text())
    validator = jsonschema.Draft202012Validator(schema)
    validator.validate(document)
    assert not validator.is_valid(document | {"coefficients": {}})


def test_an_edit_to_a_file_of_version_2_is_noticed(tmp_path):
    text = (HERE / "version_2" / "logistic.json").read_text()
    (tmp_path / "m.json").write_text(text.replace('"used": 203', '"used": 204'))
    with pytest.raises(DataError, match="damaged or edited"):
        load(tmp_path / "m.json")


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_file_of_each_released_version_opens_whole(path):
    loaded, fit = load(path, env=ENV), fitted(path.stem)
    assert str(loaded.summary()).splitlines()[:2] == str(fit.summary()).splitlines()[:2]
    if path.stem == "separated":  # where its coefficients stop is an accident of rounding
        assert "separation" in str(loaded.summary())
        return
    assert_close(predictions(loaded), predictions(fit), 1e-5)
    for name in ("coef", "se", "aic", "deviance", "sigma", "null_deviance", "priors", "nobs"):
        lacking = name == "null_deviance" and "version_2/absorbed" in path.as_posix()
        if hasattr(fit, name) and not lacking:
            assert_close(getattr(loaded, name), getattr(fit, name), 1e-5)


@pytest.mark.parametrize("name", ANSWERS)
def test_a_file_gives_what_its_release_gave(name, tmp_path):
    loaded = load(HERE / name, env=ENV)
    loaded.save(tmp_path / "again.json")
    for fit in (loaded, load(tmp_path / "again.json", env=ENV)):
        found, expected = answers(fit), dict(ANSWERS[name])
        assert found["summary"] == expected.pop("summary")
        for call, values in expected.items():
            assert_close(list(map(float, found[call])), list(map(float, values)), 1e-11)


@pytest.mark.parametrize("widest", [0, 1000])
@pytest.mark.parametrize("name", [name for name in ANSWERS if "wide" in name or "contr" in name])
def test_a_file_does_not_depend_on_which_terms_are_kept_as_codes(name, widest, monkeypatch):
    monkeypatch.setattr("lmkit.design.layout._WIDEST_DENSE_FACTOR", widest)
    found = answers(load(HERE / name))["predict"]
    assert_close(list(map(float, found)), list(map(float, ANSWERS[name]["predict"])), 1e-11)


def test_what_needs_only_the_estimates_still_works(tmp_path):
    fit = fitted("lm")
    fit.save(tmp_path / "m.json")
    loaded = load(tmp_path / "m.json")
    for result in (
        lambda f: f.anova(type=3),
        lambda f: f.vif(),
        lambda f: f.r_squared_original,
        lambda f: f.test("fuelgas = 0").p_value,
        lambda f: f.predict(AUTO[1:3], type="original", interval="prediction"),
    ):
        assert_close(result(loaded), result(fit), 1e-12)
    for needs_rows in (lambda: loaded.residuals, lambda: loaded.vcov("HC3"), loaded.update):
        with pytest.raises(DataError, match="a saved model has none"):
            needs_rows()


def test_the_file_is_strict_json_without_rows(tmp_path):
    sizes = []
    for copies in (1, 50):
        lm("hp ~ width + fuel", pd.concat([AUTO] * copies)).save(path := tmp_path / "m.json")
        json.loads(text := path.read_text(), parse_constant=pytest.fail)
        sizes.append(len(text))
    assert sizes[1] < 1.05 * sizes[0] < 4000
    assert "brand" not in text


def test_functions_are_asked_for_again(tmp_path):
    fitted("env").save(tmp_path / "m.json")
    with pytest.raises(FormulaError, match="your own 'halved'"):
        load(tmp_path / "m.json")


TEXT = (Path(__file__).parent / "version_1" / "logistic.json").read_text()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TEXT[:900], "cut short"),
        ("", "not a saved lmkit model"),
        ("a,b\n1,2\n", "not a saved lmkit model"),
        ('{"name": 1}', "not a saved lmkit model"),
        (TEXT.replace('"version": 1', '"version": 99'), "Upgrade lmkit"),
        (TEXT.replace("diesel", "petrol"), "damaged or edited"),
    ],
)
def test_bad_files(text, words, tmp_path):
    (tmp_path / "m.json").write_text(text)
    with pytest.raises(DataError, match=words):
        load(tmp_path / "m.json")


def test_a_file_may_be_laid_out_anew(tmp_path):
    text = json.dumps(json.loads(TEXT), indent=2, sort_keys=True).replace("\n", "\r\n")
    (tmp_path / "m.json").write_bytes(text.encode("utf-8-sig"))
    assert load(tmp_path / "m.json").nobs == 203


@given(st.data())
def test_wrong_contents_under_a_right_checksum(tmp_path_factory, data):
    document = json.loads(TEXT)
    fields = data.draw(st.sampled_from(document["objects"]))["fields"] or {"name": None}
    junk = st.sampled_from([None, -1, "x", [], {}, {"object": 0}, {"fitter": "eval"}, 1e308])
    fields[data.draw(st.sampled_from(sorted(fields)))] = data.draw(junk)
    objects = json.dumps(document["objects"], sort_keys=True).encode()
    document["checksum"] = hashlib.sha256(objects).hexdigest()
    (path := tmp_path_factory.mktemp("saved") / "m.json").write_text(json.dumps(document))
    try:
        loaded = load(path)
    except LmkitError as error:
        assert str(error)
    else:
        assert "Coefficients" in str(loaded.summary())


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "m.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(LmkitError, match="No space left"):
        fitted("lm").save(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("m.json", "old")]
