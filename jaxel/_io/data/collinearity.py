"""Columns that others already span: name one, or set them aside."""

import dataclasses

import numpy as np

from jaxel.models import GLM, IV, Regression

from .dataset import Dataset


def _sides(data: Dataset) -> list[range]:
    """The columns of the regressors and of any instruments; or of the means."""
    model = data.model
    count = len(data.columns) - getattr(model, "_extras", 0)
    if isinstance(model, IV):
        return [range(1, 1 + model.regressors), range(1 + model.regressors, count)]
    return (
        [range(1, count)]
        if isinstance(model, GLM | Regression)
        else [range(count)] * model.separable
    )


def collinear_term(data: Dataset) -> str:
    """Name the first column that the ones before it, on its side of the model, already span."""
    for side in _sides(data):
        constant = int(getattr(data.model, "intercept", True))
        values = np.column_stack([np.ones((len(data.values), constant)), data.values[:, side]])
        names = ["a constant"] * constant + [repr(data.columns[j]) for j in side]
        values /= np.maximum(np.linalg.norm(values, axis=0), 1e-300)
        triangle = np.linalg.qr(values, mode="r")
        for j in np.flatnonzero(np.abs(np.diag(triangle)) < 1e-11)[:1]:
            shares = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
            others = ", ".join(names[i] for i in np.flatnonzero(np.abs(shares) > 1e-7))
            return f"{names[j]} is collinear with {others}" if others else f"{names[j]} is all zero"
    return ""


def lone_period_term(data: Dataset) -> str:
    """Name the columns that fit one period exactly by themselves, as a dummy for it does."""
    for side in _sides(data) if not data.model.separable else ():
        constant = int(getattr(data.model, "intercept", True))
        values = np.column_stack([np.ones((len(data.values), constant)), data.values[:, side]])
        values /= np.maximum(np.linalg.norm(values, axis=0), 1e-300)
        shares = np.linalg.pinv(values)
        leverage = np.sum(values * shares.T, axis=1)
        for row in np.flatnonzero(leverage > 1 - 1e-9)[:1]:
            used = np.flatnonzero(np.abs(shares[constant:, row]) > 1e-7)
            names = ", ".join(repr(data.columns[side[i]]) for i in used)
            return f"{names} is a dummy for a single period (row {row} of those in use)"
    return ""


def without_collinear(data: Dataset) -> tuple[Dataset, list[str]]:
    """For a formula's data. Also names the coefficients that have no value of their own."""
    kept = []
    unidentified = []
    for side in _sides(data):
        values = data.values[:, side]
        values = values / np.maximum(np.linalg.norm(values, axis=0), 1e-300)
        ranks = [np.linalg.matrix_rank(values[:, : j + 1], tol=1e-11) for j in range(len(side))]
        independent = np.diff(ranks, prepend=0) > 0
        shares = np.linalg.lstsq(values[:, independent], values[:, ~independent])[0]
        is_tied = ~independent
        is_tied[independent] = (np.abs(shares) > 1e-7).any(axis=1)
        kept.append(np.array(side)[independent].tolist())
        unidentified.append([data.columns[j] for j in np.array(side)[is_tied]])
    model = data.model
    if isinstance(model, IV):
        model = dataclasses.replace(model, regressors=len(kept[0]))
    columns = [0, *(j for side in kept for j in side)]
    columns += range(-getattr(model, "_extras", 0), 0)
    names = [data.columns[j] for j in columns]
    return data._replace(values=data.values[:, columns], columns=names, model=model), unidentified[
        0
    ]
