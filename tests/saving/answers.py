"""What a loaded model answers. Run this under the release that wrote a folder of files, once:

python tests/saving/answers.py tests/saving/version_1 > tests/saving/answers_1.json
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
from saved_models import AUTO, ENV

import lmkit

ROWS = AUTO[1::29]
ATTRIBUTES = """coef se nobs rank df_residual deviance null_deviance loglik aic bic sigma r_squared
r_squared_original dispersion theta edf gcv penalty tau df iterations converged unique priors means
scaling dropped basis"""
CALLS = {
    "predict": lambda fit: fit.predict(ROWS),
    "interval": lambda fit: fit.predict(ROWS, interval="confidence"),
    "prediction": lambda fit: fit.predict(ROWS, interval="prediction"),
    "coef_table": lambda fit: fit.coef_table(),
    "anova": lambda fit: fit.anova(type=2)["p_value"],
    "vif": lambda fit: fit.vif(),
    "path": lambda fit: fit.path([0.5, 20]),
    "confusion": lambda fit: fit.confusion(AUTO).table,
    **{name: lambda fit, name=name: getattr(fit, name) for name in ATTRIBUTES.split()},
}


def answers(fit):
    """The summary, and the numbers from each call that the model has."""
    found = {"summary": str(fit.summary())}
    for name, call in CALLS.items():
        try:
            with warnings.catch_warnings(action="ignore", category=lmkit.LmkitWarning):
                found[name] = list(map(str, np.ravel(np.asarray(call(fit), dtype=float))))
        except (AttributeError, TypeError, lmkit.LmkitError):
            continue
    return found


if __name__ == "__main__":
    paths = sorted(Path(sys.argv[1]).glob("*.json"))
    rows = (f'"{path.stem}": {json.dumps(answers(lmkit.load(path, env=ENV)))}' for path in paths)
    print("{\n" + ",\n".join(rows) + "\n}")
