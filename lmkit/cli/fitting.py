"""Fit a model, print it, and write the files that were asked for."""

from __future__ import annotations

import contextlib
import io
import os
from dataclasses import replace
from typing import Any

import lmkit
from lmkit.cli import files, records
from lmkit.cli.arguments import Request
from lmkit.cli.console import Console
from lmkit.core.parts import parts_of
from lmkit.core.state import Cache
from lmkit.data.atomic import write_atomically
from lmkit.models.registry import MODELS


def fit_model(request: Request, console: Console) -> None:
    """Run a fitter's subcommand."""
    files.check_outputs(request)
    _check_picture(request)
    options = dict(request.options)
    if "fitter" in options:
        options["fitter"] = getattr(lmkit, options["fitter"])
    direct = contextlib.nullcontext(request.files)
    with direct if request.streaming else files.rereadable(request.files, console) as paths:
        data = files.table(paths, request, MODELS[request.command].streams)
        model = getattr(lmkit, request.command)(request.model, data, **options | request.covariance)
        fit: Any = model.result() if MODELS[request.command].changes else model
        # The summary comes first, so that a fault in writing a file does not waste the fit.
        _print(fit, request, console)
        outputs = {name: os.path.expanduser(path) for name, path in request.outputs.items()}
        if "save" in outputs:
            _with_plain_covariance(fit).save(outputs["save"], **request.covariance)
        if "report" in outputs:
            fit.report(outputs["report"])
        if "plot" in outputs:
            picture, kind = io.BytesIO(), os.path.splitext(outputs["plot"])[1][1:].lower()
            model.plot().savefig(picture, format=kind)
            write_atomically(outputs["plot"], picture.getvalue())


def _with_plain_covariance(fit: Any) -> Any:
    """`lmkit predict` uses a saved sandwich only if it is given the same flags."""
    parts = parts_of(fit, "save()")
    study = replace(parts.model.inputs.study, vcov="model", cluster=None, lags=None)
    model = replace(parts.model, inputs=replace(parts.model.inputs, study=study))
    cache = Cache(parts.cache.statistics)
    return parts.fit_of(replace(parts.state, model=model, cache=cache))


def _check_picture(request: Request) -> None:
    if (path := request.outputs.get("plot")) is not None:
        from matplotlib.backend_bases import FigureCanvasBase

        # PGF needs a TeX installation.
        known = FigureCanvasBase.get_supported_filetypes().keys() - {"pgf"}
        if os.path.splitext(path)[1][1:].lower() not in known:
            raise lmkit.LmkitError(
                f"--plot cannot tell a picture's format from '{path}'. End the name with .png, "
                ".pdf or .svg."
            )


def _print(fit: Any, request: Request, console: Console) -> None:
    summary = fit.summary()
    if request.format == "json":
        console.write(records.as_json(request.command, fit, summary))
    elif request.format == "csv":
        console.write(records.as_csv(records.coefficients(fit, summary)))
        for note in summary.notes:  # CSV has no place for them
            console.say("note", note)
    else:
        page = summary if request.format == "text" else getattr(summary, f"to_{request.format}")()
        console.write(str(page).rstrip("\n") + "\n")
