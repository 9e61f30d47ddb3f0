"""The random hidden layers of an extreme learning machine, and the ridge fits that tell which of them is best."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

BLOCK = 1024  # Rows at a time: they stay in cache, and a float32 sum over so few stays accurate.
BATCH = 4  # Draws at a time.
FINALISTS = 4  # Draws that go on from the ranking on some rows to the one on all.


class Draws(NamedTuple):
    weights: np.ndarray  # (draw, unit, 1 + input), the bias first.
    sigmoids: int  # So many of the first units are sigmoid; the others are Gaussian.

    def pick(self, which: np.ndarray | slice) -> "Draws":
        return Draws(self.weights[which], self.sigmoids)


def random_draws(count: int, inputs: int, units: int, sigmoid_share: float, seed: int) -> Draws:
    weights = np.random.default_rng(seed).random((count, units, 1 + inputs), np.float32)
    return Draws(2 * weights - 1, round(sigmoid_share * units))


def best_draw(
    draws: Draws, design: np.ndarray, target: np.ndarray, ridge: float, ranking_rows: int | None, seed: int
) -> Draws:
    """The draw that fits ``target`` best. ``design`` starts with a column of ones."""
    if ranking_rows is not None and len(target) > ranking_rows and len(draws.weights) > FINALISTS:
        some = np.sort(np.random.default_rng(seed).choice(len(target), ranking_rows, replace=False))
        _, errors = fit_draws(draws, design[some].astype(np.float32), target[some], ridge)
        draws = draws.pick(np.argsort(errors)[:FINALISTS])
    if len(draws.weights) > 1:
        _, errors = fit_draws(draws, design.astype(np.float32), target, ridge)
        draws = draws.pick(np.argsort(errors)[:1])
    return draws


def fit_one(draw: Draws, design: np.ndarray, target: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
    """A single draw's output weights in float64, and the error on each row had that row been left out of the fit."""
    gram = _gram(draw, design, target)[0].numpy()
    units = len(gram) - 2
    whiten = np.linalg.inv(np.linalg.cholesky(gram[:-1, :-1] + np.diag(np.r_[np.full(units, ridge), 0])))
    output, errors = whiten.T @ (whiten @ gram[:-1, -1]), []
    for block in _blocks(draw, design, target):
        leverage = np.square(whiten @ block[0, :-1]).sum(axis=0)
        errors.append((block[0, -1] - output @ block[0, :-1]) / np.maximum(1 - leverage, 1e-9))
    return output, np.concatenate(errors)


def fit_draws(draws: Draws, design: np.ndarray, target: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's output weights, the unpenalised bias last, and its mean squared error, in ``design``'s precision."""
    count, units, _ = draws.weights.shape
    outputs, errors = [], []
    for first in range(0, count, BATCH):
        gram = _gram(draws.pick(slice(first, first + BATCH)), design, target)
        normal, right = gram[:, :-1, :-1], gram[:, :-1, -1:]
        normal.diagonal(dim1=1, dim2=2)[:, :units] += ridge
        factor, failed = torch.linalg.cholesky_ex(normal)
        half = torch.linalg.solve_triangular(factor, right, upper=False)
        output = torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]
        squares = gram[:, -1, -1] - half.square().sum((1, 2)) - ridge * output[:, :units].square().sum(1)
        outputs.append(output.numpy())
        errors.append(squares.masked_fill(failed > 0, torch.inf).numpy() / len(target))
    return np.concatenate(outputs), np.concatenate(errors)


def respond(draw: Draws, output: np.ndarray, design: np.ndarray) -> np.ndarray:
    """What a machine of one draw gives for each row of ``design``."""
    answers = [output @ block[0, :-1] for block in _blocks(draw, design, np.zeros(len(design)))]
    return np.concatenate([np.empty(0), *answers])


def _gram(draws: Draws, design: np.ndarray, target: np.ndarray) -> torch.Tensor:
    """Sums of products of the units, a constant and the target: all that a ridge fit and its error need."""
    count, units, _ = draws.weights.shape
    gram = np.zeros((count, units + 2, units + 2))
    for block in _blocks(draws, design, target):
        gram += block @ block.mT  # NumPy sees the symmetry and does half the work; torch does not.
    return torch.from_numpy(gram)


def _blocks(draws: Draws, design: np.ndarray, target: np.ndarray) -> Iterator[np.ndarray]:
    """``(draw, unit + 2, row)``: what the hidden units give, then a constant and the target."""
    count, units, _ = draws.weights.shape
    weights = draws.weights.astype(design.dtype, copy=False)
    for first in range(0, len(design), BLOCK):
        rows = design[first : first + BLOCK]
        block = np.empty((count, units + 2, len(rows)), design.dtype)
        np.matmul(weights, rows.T, out=block[:, :units])
        _activate(torch.from_numpy(block)[:, :units], draws.sigmoids)
        block[:, units], block[:, units + 1] = 1, target[first : first + BLOCK]
        yield block


def _activate(hidden: torch.Tensor, sigmoids: int) -> None:
    """In place on ``(draw, unit, row)``. The shift to around zero spares digits, and the output's bias takes it up."""
    hidden[:, :sigmoids].sigmoid_()
    hidden[:, sigmoids:].square_().mul_(-0.5).clamp_(min=-40).exp_()  # Denormal numbers are slow.
    hidden.sub_(0.5)
