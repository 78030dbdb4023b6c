"""Policies: the rules that choose each stage of a simulated study."""

import typing
from dataclasses import dataclass
from typing import Any

import numpy as np

from stagewise.arrays import Array, Batch
from stagewise.errors import StagewiseError, one_of
from stagewise.fitting.existence import Status
from stagewise.fitting.intervals import Inference
from stagewise.fitting.observations import Observations
from stagewise.models import Guess
from stagewise.planning.plan import design_rows, plan
from stagewise.planning.planner import Knowledge, Planner
from stagewise.planning.stage import Stage

STATUS_LABELS = np.array([status.label for status in Status])


@dataclass(frozen=True)
class History:
    """What a batch of trials knows before a stage. Each array has one entry, or row, a trial.

    `doses`, `n` and `responses` have a column for each group run so far; a group with n = 0 is
    padding. `responses` are sums over the group. α and β are NaN unless the status is "ok".
    """

    stage: int
    doses: Array
    n: Array
    responses: Array
    status: Array
    alpha: Array
    beta: Array


class Policy(typing.Protocol):
    """Your own rule. Return the next stage's doses and counts, which must sum to `n`.

    Give each as one row for all trials, or one row a trial. Trials with the same history are
    asked once, so the answer must follow from the history alone.
    """

    def __call__(self, history: History, n: int) -> tuple[Any, Any]: ...


@dataclass(frozen=True)
class Fixed:
    """The same doses at every stage, in proportion to `weights` (equal if left out)."""

    doses: Any
    weights: Any = None

    def __call__(self, history: History, n: int) -> tuple[Array, Array]:
        doses = np.asarray(self.doses, dtype=float)
        weights = (
            np.ones(doses.size) if self.weights is None else np.asarray(self.weights, dtype=float)
        )
        # Each stage makes up what rounding left short, so that small stages cover every dose.
        so_far = (history.n[0] * (history.doses[0] == doses[:, None])).sum(axis=1)
        owed = np.maximum(weights / weights.sum() * (so_far.sum() + n) - so_far, 0)
        counts = np.floor(owed := owed * n / owed.sum())
        counts[np.argsort(np.round(counts - owed, 9), kind="stable")[: n - int(counts.sum())]] += 1
        return doses, counts


@dataclass
class Standing(Batch):
    """Where a batch of distinct histories stands."""

    stage: int
    doses: Array
    responses: Array
    n: Array
    data: Observations
    status: Array
    fit: Inference


@dataclass(frozen=True)
class Chooser:
    """A policy, ready to choose stages. `at` stands in for the fit: the truth, or a first guess."""

    planner: Planner
    own: Policy | None = None
    at: Guess | None = None
    oracle: bool = False

    @classmethod
    def of(
        cls, policy: str | Policy, planner: Planner, truth: Guess, guess: Guess | None, total: int
    ) -> "Chooser":
        if isinstance(policy, Fixed):
            weights = 1 if policy.weights is None else policy.weights
            if not design_rows(planner.model, (policy.doses, weights), "Fixed").n.sum():
                raise StagewiseError(
                    "A fixed design needs at least one dose with a weight above 0."
                )
        if callable(policy):
            return cls(planner, own=policy)
        name = one_of(policy, ("adaptive", "fixed", "oracle"), "policy")
        if name == "oracle":
            oracle = Planner.of(
                truth.model, planner.dose_range, planner.criterion, planner.protocol
            )
            return cls(oracle, at=truth, oracle=True)
        if name == "adaptive":
            return cls(planner, at=guess)
        repeated = _FirstStage(guess, planner)
        if set(planner.protocol.to_dict()) - {"levels", "step", "exposure"}:
            return cls(planner, own=repeated)  # These rules hold within each stage.
        return cls(planner, own=Fixed(*repeated(None, total)))

    def choose(self, standing: Standing, n: int) -> Stage:
        if self.own is not None:
            return self._ask(self.own, standing, n)
        planner, size = self.planner, standing.data.size
        if self.oracle:
            data = Observations.of_rows(
                planner.model, standing.doses, standing.n, standing.responses
            )
        elif not (self.at and (standing.status == Status.NO_DATA).all()):
            return planner.next_stage(
                planner.assess(standing.data, standing.status, standing.fit, n), n
            )
        else:
            data = standing.data
        assert self.at is not None
        return planner.next_stage(
            Knowledge.given(data, np.full(size, self.at.alpha), np.full(size, self.at.beta)), n
        )

    def _ask(self, policy: Policy, standing: Standing, n: int) -> Stage:
        rows = standing.doses.T, standing.n.T / self.planner.protocol.exposure, standing.responses.T
        history = History(
            standing.stage,
            *rows,
            STATUS_LABELS[standing.status],
            standing.fit.alpha,
            standing.fit.beta,
        )
        answer, size = policy(history, n), standing.data.size
        try:
            doses, counts = np.broadcast_arrays(
                *(np.asarray(part, dtype=float) for part in answer), np.zeros((size, 1))
            )[:-1]
            usable = doses.shape[0] == size and doses.ndim == 2
        except (TypeError, ValueError):
            usable = False
        if not usable:
            raise StagewiseError(
                f"A policy must return doses and counts, each of shape (doses,) or ({size}, doses)."
            )
        if np.any(counts < 0) or np.any(counts % 1 != 0) or np.any(counts.sum(axis=1) != n):
            raise StagewiseError(
                f"At stage {standing.stage} the policy's counts are not whole numbers that sum to "
                f"{n}."
            )
        low, high = self.planner.dose_range
        if not np.all(((doses >= low) & (doses <= high) | (doses == 0)) | (counts == 0)):
            raise StagewiseError(
                f"At stage {standing.stage} the policy chose a dose outside {low:g} to {high:g}."
            )
        return Stage.of(
            np.where(
                counts > 0,
                doses,
                doses.take(counts.argmax(axis=1) + np.arange(size) * doses.shape[1])[:, None],
            ).T,
            counts.T.copy(),
        )


@dataclass(frozen=True)
class _FirstStage:
    """What the planner runs before it has data: its ladder, or the design for the guess."""

    guess: Guess | None
    planner: Planner

    def __call__(self, history: History | None, n: int) -> tuple[Array, Array]:
        planner = self.planner
        first = plan(
            self.guess or planner.model,
            n,
            planner.dose_range,
            planner.criterion,
            **planner.protocol.to_dict(),
        )
        return first.doses, first.counts
