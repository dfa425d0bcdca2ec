"""Brings the state of the distributions that formats 1 and 2 pickled to today's format."""

from __future__ import annotations

from typing import Any

from torchmnorm._distributions.base import ModelDistribution
from torchmnorm._distributions.source import FAMILIES, Arguments, Source
from torchmnorm._inputs.arguments import Reader
from torchmnorm._inputs.checks import Checks
from torchmnorm._margins.standardised import Margin
from torchmnorm._models.normal import Normal
from torchmnorm._runtime.stored import MIGRATIONS, State
from torchmnorm._structures.dense import Dense


class Record:
    """Takes the attributes of an object whose class is gone."""


class Fields:
    """Takes the fields of a named tuple whose class is gone, and gives a plain tuple."""

    def __new__(cls, *fields: Any) -> Any:
        return fields


def _normal(loc: Any, form: str, matrix: Any, marginal: Any = None) -> Arguments:
    return {"loc": loc, "form": form, "matrix": matrix, "marginal": marginal}


def _stored_model(reader: Any, model: tuple[Any, ...], moments: Arguments | None) -> Source:
    """A derived distribution of format 1 holds its model, and not its parent."""
    return Source(
        "format 1", {"reader": (reader.floating, reader.away), "model": model, "moments": moments}
    )


def _read_stored_model(reader: Reader, arguments: Arguments, validate: bool) -> Normal:
    mean, sigma, bits, _, margins, names = arguments["model"]
    reader.note(Reader(*arguments["reader"]))
    moments: Any = arguments["moments"]
    moments = moments and FAMILIES["normal"](reader.fork(), moments, validate)
    matrix = Dense(sigma, bits, Checks(validate, *names.split()))
    return Normal(mean, matrix, tuple(g and Margin(*g) for g in margins), moments)


def _source_of_format_2(old: Any) -> Source:
    if hasattr(old, "parent"):
        return _source_of_format_2(old.parent)._replace(keep=old.keep, given=old.given)
    if hasattr(old, "df"):
        return Source("student", {**_source_of_format_2(old.normal).arguments, "df": old.df})
    if hasattr(old, "fields"):
        moments = old.moments and _source_of_format_2(old.moments).arguments
        return _stored_model(old.reader, old.fields, moments)
    return Source("normal", _normal(old.loc, old.matrix[0], old.matrix[1], old.marginal))


def _migrate_distribution(item: Any, state: State) -> State:
    if not isinstance(item, ModelDistribution):
        return state
    if "_source" in state:
        source = _source_of_format_2(state["_source"])
    elif "_correlation" in state:
        source = Source(
            "copula", {"matrix": state.pop("_correlation"), "margins": state.pop("_margins")}
        )
    elif "_arguments" in state:  # a truncated one of format 1
        loc, covariance, *state["_box"] = state.pop("_arguments")
        source = Source("normal", _normal(loc, "covariance_matrix", covariance))
    else:
        loc, form, matrix = (state.pop(name) for name in ("_loc", "_form", "_matrix"))
        arguments = _normal(loc, form, matrix, state.pop("_marginal"))
        derived, conditioned, _ = (
            state.pop(name) for name in ("_derived", "_conditioned", "_normal")
        )
        source = Source("normal", arguments)
        if derived is not None:
            source = _stored_model(derived[0], derived[1], None if conditioned else arguments)
    if "_box" in state:
        state["_support"] = tuple(state.pop("_box"))
    return {**state, "_source": tuple(source)}


FAMILIES["format 1"] = _read_stored_model
MIGRATIONS.append(_migrate_distribution)
