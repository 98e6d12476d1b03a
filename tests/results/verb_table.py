"""Try each verb on each model of the registry. Run this file to rewrite docs/verbs.md's table."""

import re
import warnings
from pathlib import Path

import lmkit
from lmkit.models.registry import MODELS

ROOT = Path(__file__).parents[2]
AUTO = lmkit.datasets.load("auto").assign(heavy=lambda table: (table["hp"] > 90) * 1)
AUTO["size"] = (AUTO["length"] > 440) * 1 + (AUTO["height"] > 137)
EXCESS = "pmax(round(height) - 135, 0)"
RESPONSES = {"zeroinfl": EXCESS, "hurdle": EXCESS, "betareg": "I(1 / city_distance)"}
VERBS = {
    "`coef_table`, `confint`": lambda fit: (fit.coef_table(), fit.confint()),
    "`vcov`, `test`": lambda fit: (fit.vcov(), fit.test(fit.coef_table().index[1])),
    "`cluster=`": lambda fit: fit.coef_table(cluster="brand"),
    "`anova`, `drop1`": lambda fit: (fit.anova(type=3), fit.drop1()),
    "`aic`": lambda fit: fit.aic,
    "`step`": lmkit.step,
    "`vif`": lambda fit: fit.vif(),
    "`diagnostics`": lambda fit: (fit.diagnostics(), fit.dfbetas()),
    "`confusion`": lambda fit: (
        fit if hasattr(fit, "classes") else fit.update("heavy ~ .")
    ).confusion(),
    "margins": lambda fit: (
        fit.marginal_means("aspiration"),
        fit.delta_method(f"2 * `{fit.coef_table().index[1]}`"),
    ),
    "`bootstrap`": lambda fit: lmkit.bootstrap(fit, resamples=3),
    "`simulate`": lambda fit: (fit.simulate(), lmkit.bootstrap(fit, "parametric", resamples=3)),
    "`cross_validate`": lambda fit: lmkit.cross_validate(fit, 3),
}


def example_of(name, absorbed=""):
    response = RESPONSES.get(name, "size" if MODELS[name].classes else "city_distance")
    formula = f"{response} ~ engine_size + aspiration"
    formula += " + s(width)" * (name == "gam")
    if name == "iv":
        formula = f"city_distance ~ aspiration{absorbed} | engine_size ~ width"
    if name == "lmer":
        return lmkit.lmer(f"{formula} + (1 | brand)", AUTO)
    if name == "glmer":
        return lmkit.glmer("heavy ~ engine_size + aspiration + (1 | brand)", AUTO, "binomial")
    fit = getattr(lmkit, name)(formula if name == "iv" else formula + absorbed, AUTO)
    return fit.result() if MODELS[name].changes else fit


def verb_table():
    def has(fit, verb):
        try:
            verb(fit)
        except lmkit.LmkitError:
            return ""
        return "yes"

    rows = [["model", *VERBS, "streams"], ["---"] * (len(VERBS) + 2)]
    with warnings.catch_warnings(action="ignore", category=lmkit.LmkitWarning):
        for name, entry in MODELS.items():
            fits = {f"`{name}`": example_of(name)}
            if entry.absorbing or name == "iv":
                fits[f"`{name}`, absorbed"] = example_of(name, " | brand")
            for title, fit in fits.items():
                verbs = (has(fit, verb) for verb in VERBS.values())
                rows.append([title, *verbs, "yes" * entry.streams])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


if __name__ == "__main__":
    page = ROOT / "docs" / "verbs.md"
    text = re.sub(
        r"(?m)(^\|.*\n)+", lambda _: verb_table(), page.read_text(encoding="utf-8"), count=1
    )
    page.write_text(text, encoding="utf-8")
