"""`motlang barycenter`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from motlang.cli.arguments import Exit
from motlang.cli.report import output_path, report, solve_options
from motlang.disk import replacing
from motlang.extras import require
from motlang.files.clouds import read_clouds
from motlang.files.images import SUFFIXES, read_image, write_image
from motlang.files.tables import Dialect
from motlang.language.errors import ModelError
from motlang.models.barycenters import Barycenter, barycenter
from motlang.models.images import image_barycenter, rasterize
from motlang.plot.clouds import barycenter as plot_barycenter
from motlang.results.export import distinct_names, write_csv
from motlang_backends.layout import Array

_TABLE_OPTIONS = ("columns", "mass", "by", *Dialect._fields)


def run(arguments: argparse.Namespace) -> Exit:
    paths = list(map(Path, arguments.inputs))
    out = output_path(arguments.out, paths)
    if out is not None and out.suffix.lower() not in (".csv", ".png"):
        raise ModelError(f"--out must end in .csv or .png, but it is {out}")
    picture = out if out is not None and out.suffix.lower() == ".png" else None
    are_images = {path.suffix.lower() in SUFFIXES for path in paths}
    if len(are_images) > 1:
        raise ModelError("the inputs must be all tables or all images")
    options = {"weights": arguments.weights, "p": arguments.p, **solve_options(arguments)}
    solve = _of_images if are_images.pop() else _of_tables
    code, result, columns = solve(arguments, paths, options, picture)
    if out is not None and picture is None:
        mass, *names = distinct_names(["mass", *columns])
        write_csv({**dict(zip(names, result.points.T)), mass: result.masses}, out)
    return code


def _of_images(
    arguments: argparse.Namespace, paths: list[Path], options: dict[str, Any], picture: Path | None
) -> tuple[Exit, Barycenter, list[str]]:
    for name in _TABLE_OPTIONS:
        if getattr(arguments, name) is not None:
            raise ModelError(f"--{name.replace('_', '-')} is for tables, but the inputs are images")
    images = [read_image(path, invert=arguments.invert) for path in paths]
    result, columns = image_barycenter(images, **options), ["row", "column"]
    code = _report(arguments, result, len(images), columns)
    if picture is not None:
        shape = tuple(map(max, zip(*(image.shape for image in images))))
        write_image(rasterize(result, shape), picture, invert=arguments.invert)
    return code, result, columns


def _of_tables(
    arguments: argparse.Namespace, paths: list[Path], options: dict[str, Any], picture: Path | None
) -> tuple[Exit, Barycenter, list[str]]:
    if arguments.invert:
        raise ModelError("--invert is for images, but the inputs are tables")
    figure = picture and require("matplotlib.figure").Figure(layout="constrained")
    dialect = Dialect(*(getattr(arguments, name) for name in Dialect._fields))
    clouds = read_clouds(paths, arguments.columns, arguments.mass, arguments.by, dialect)
    if len(clouds.points) == 1:
        raise ModelError(
            f"{paths[0]} is a single cloud; give more files, or with --by the column that "
            "tells its clouds apart"
        )
    result = barycenter(clouds.points, clouds.masses, **options)
    code = _report(arguments, result, len(clouds.points), clouds.columns)
    if figure is not None:
        _draw(figure, result, clouds.points, picture)
    return code, result, clouds.columns


def _report(
    arguments: argparse.Namespace, result: Barycenter, inputs: int, columns: list[str]
) -> Exit:
    more = {"inputs": inputs, "columns": columns, "points": len(result.masses)}
    return report(result.solution, arguments.json, **more)


def _draw(figure: Any, result: Barycenter, inputs: list[Array], path: Path | None) -> None:
    plot_barycenter(result, inputs, ax=figure.subplots())
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=150)
