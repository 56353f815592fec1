"""From evidence and a task to a policy."""

import warnings
from typing import NamedTuple

import numpy as np

from agents.certify.analogies.evidence import Evidence
from agents.certify.analogies.graph import reached, states_of
from agents.planning import values
from agents.planning.solver import Solver
from agents.planning.values import Beliefs, Regions, Solution, Task
from ase_gym.common.compiled import INDEX, Floats, Ints, Mask, kernel
from ase_gym.prior import Prior

# What a dangerous step costs an agent that may take one, as a multiple of the best value.
DANGER_PENALTY = 100.0
# These are shares of 1 - γ, the loss from wasting one step, so no policy stands still.
TOLERANCE = 1e-3
# For plans that only lead somewhere or rest on guesses, and whose values settle slowly.
ROUGH_TOLERANCE = 2e-2
TIE = 1e-6
MOST_SWEEPS = 10_000
# If steps pay unevenly, a large reward can hide a small one, so tolerances shrink to this share.
_UNEVEN_FINENESS = 1e-9
_LEAST_TOLERANCE, _SMALLEST_VALUE = 1e-15, 1e-300


class PlanningWarning(RuntimeWarning):
    """Value iteration has met a limit. The agent is as safe as before, but its plan may be poor."""


def make_regions(prior: Prior, use_reach: bool) -> Regions:
    """An unseen successor lies in the reach; for a pair of Z₀, in the part that is Z₀ or a goal."""
    n_states, initial = prior.n_states, prior.initial_safe_set
    region: Ints = np.zeros(n_states, np.int32)
    start: Ints = np.array([0, n_states])
    states: Ints = np.arange(n_states)
    if use_reach and prior.reach is not None:
        region, start, states = prior.reach.region, prior.reach.start, prior.reach.states
    n_regions, inside = len(start) - 1, initial.any(axis=1)
    owner = np.repeat(np.arange(n_regions, dtype=np.int32), np.diff(start))
    needs_part = np.bincount(region[inside], minlength=n_regions) > 0
    in_part = needs_part[owner] & (inside | prior.goal)[states]
    if (needs_part & (np.bincount(owner[in_part], minlength=n_regions) == 0)).any():
        # Z₀ is closed, so a reach that offers one of its pairs nowhere to go is wrong.
        return make_regions(prior, use_reach=False)
    part = n_regions + np.cumsum(needs_part, dtype=np.int32) - 1
    owner, states = np.append(owner, part[owner[in_part]]), np.append(states, states[in_part])
    tables = (
        np.where(initial, part[region][:, None], region[:, None]).ravel(),
        np.searchsorted(owner, np.arange(n_regions + needs_part.sum() + 1)),
        states,
        np.append(0, np.bincount(states, minlength=n_states).cumsum()),
        # Any other sort would order ties by the vector instructions that the processor has.
        owner[np.argsort(states, kind="stable")],
    )
    return Regions(*(table.astype(INDEX) for table in tables))


@kernel
def _fill_shares(counts: Ints, samples: Ints, size: Ints, shares: Floats) -> None:
    for label in range(len(shares)):
        for slot in range(shares.shape[1]):
            if samples[label]:
                shares[label, slot] = counts[label, slot] / samples[label]
            else:
                # Successors that only replayed steps have shown have no counts.
                shares[label, slot] = 1 / size[label] if size[label] else 0.0


def estimates(evidence: Evidence) -> tuple[Floats, Floats, Mask]:
    """Return for each class its probabilities (G, K), its width, and whether it is open."""
    counts, size, confidence = evidence.tally, evidence.graph.size, evidence.confidence
    _fill_shares(
        counts.counts, counts.samples, size, probabilities := np.empty(counts.counts.shape)
    )
    widths = confidence.widths(counts, evidence.known)
    terminal = slice(evidence.supports.n_live, None)
    probabilities[terminal, 0], widths[terminal] = 1.0, 0.0
    return probabilities, widths, ~evidence.known & confidence.unseen_possible(widths)


class Plan(NamedTuple):
    """A policy (S,), with -1 where no action is allowed, and what it was derived from."""

    policy: Ints
    solution: Solution
    beliefs: Beliefs


class Planner:
    """Builds the tasks that agents plan for, and solves them.

    Rewards are measured from that of a typical step, which changes no policy. A far goal is then
    a small number, and not a small difference between large ones.

    Attributes:
        best_value: No state is worth more, and none less than its negative, danger apart.
        wants_goal: Whether some goal is better than typical steps for ever.
    """

    def __init__(self, evidence: Evidence, prefers_familiar: bool) -> None:
        self._evidence, self._prefers_familiar = evidence, prefers_familiar
        prior = self._prior = evidence.prior
        self._uses_reach = evidence.reach_holds
        self._solver = Solver(make_regions(prior, self._uses_reach))
        self._discounts: dict[float, Floats] = {}
        self._terminal = np.repeat(prior.terminal, prior.n_actions)
        self._goal = np.repeat(prior.goal, prior.n_actions)
        self._danger = prior.danger.ravel()
        harmless = ~self._danger & ~self._terminal
        best_steps = np.where(harmless, prior.rewards.ravel(), -np.inf).reshape(prior.danger.shape)
        best_steps = np.sort(best_steps.max(axis=1)[best_steps.max(axis=1) > -np.inf])
        horizon = np.where(self._terminal, 1 / (1 - prior.gamma), 1.0)
        rewards = prior.rewards.ravel() - best_steps[len(best_steps) // 2] * horizon
        self.fineness = _UNEVEN_FINENESS if rewards[harmless].any() else 1.0
        self.best_value = (
            float(abs(rewards / horizon)[~self._danger].max() / (1 - prior.gamma)) or 1.0
        )
        # Between a goal and standing still at the same worth, prefer the goal.
        rewards[self._goal & (rewards == 0)] = 1e-12 * self.best_value
        self.wants_goal = bool((rewards[self._goal] > 0).any())
        self._rewards = np.where(self._danger, -DANGER_PENALTY * self.best_value, rewards)

    def _task(self, rewards: Floats, allowed: Mask, final: Mask, gamma: float) -> Task:
        if gamma not in self._discounts:
            self._discounts[gamma] = np.full(len(rewards), gamma)
        return Task(rewards, allowed, final, self._discounts[gamma], gamma)

    def goal_task(self, among: Mask | None = None, late: Mask | None = None) -> Task:
        """The world's own rewards, using all pairs or only those `among` a closed set.

        The pairs that are `late` cannot be reached within an episode, and so are worth nothing.
        """
        allowed = np.ones_like(self._goal) if among is None else among | self._goal
        rewards, final = self._rewards, self._terminal
        if late is not None and late.any():
            rewards, final = np.where(late, np.minimum(rewards, 0), rewards), final | late
        task = self._task(rewards, allowed, final, self._prior.gamma)
        return task._replace(fineness=self.fineness)

    def visiting_task(self, targets: Mask, among: Mask, gamma: float) -> Task:
        """A reward of 1 each time a target is taken. A goal leads back to the start."""
        task = self._task(targets.astype(float), among | self._goal, np.zeros_like(targets), gamma)
        return task._replace(rough=True)

    def rescue_task(self, safe: Mask) -> Task:
        """Get back to a safe pair or a goal, with as little danger as can be."""
        home = safe | (self._goal & ~self._evidence.barred)
        doomed = self._danger | self._evidence.barred
        rewards = np.where(home, 1.0, np.where(doomed, -DANGER_PENALTY, 0.0))
        return self._task(
            rewards, np.ones_like(safe), home | doomed | self._terminal, self._prior.gamma
        )

    def solve(self, task: Task, optimistic: bool = True) -> Plan:
        """Without optimism, use the estimates; an untried pair is uniform over its reach."""
        evidence = self._evidence
        if self._uses_reach != evidence.reach_holds:
            self._uses_reach, self._solver = False, Solver(make_regions(self._prior, False))
        probabilities, widths, unseen_possible = estimates(evidence)
        graph, tried = evidence.graph, evidence.graph.size > 0
        if optimistic:
            beliefs = Beliefs(probabilities, widths, unseen_possible | ~tried, True)
        else:
            beliefs = Beliefs(probabilities, np.zeros_like(widths), ~tried, False)
        solver, slack = self._solver, (1 - task.gamma) * task.fineness
        fine = optimistic and not task.rough
        tolerance = max((TOLERANCE if fine else ROUGH_TOLERANCE) * slack, _LEAST_TOLERANCE)
        start = np.zeros(self._prior.n_states)
        if (costly := task.allowed & (task.rewards < 0)).any():
            worst = task.rewards[costly].min()
            # Optimism must not take a state that has no action for one that is free of loss.
            start[~states_of(task.allowed, graph.n_actions)] = worst / (1 - task.gamma)
            # The losses alone give a lower bound. From above, false hopes would fade only slowly.
            losses = task._replace(rewards=np.minimum(task.rewards, 0))
            start = solver.solve(graph, beliefs, losses, start, -tolerance, MOST_SWEEPS).values
        solution = solver.solve(graph, beliefs, task, start, tolerance, MOST_SWEEPS)
        self._report_caps(solution)
        problem = graph, beliefs, task, solver.regions
        policy = values.greedy(*problem, solution, self._preference(), TIE * slack)
        return Plan(policy, solution, beliefs)

    def _preference(self) -> Floats:
        evidence = self._evidence
        if not self._prefers_familiar:
            return np.zeros(len(evidence.known))
        return np.asarray(1e12 * evidence.known + evidence.tally.samples)

    @staticmethod
    def _report_caps(solution: Solution) -> None:
        if not solution.converged:
            message = (
                f"value iteration stopped unconverged after {MOST_SWEEPS:,} sweeps, so the plan "
                "may be poor. Safety is not affected. A lower gamma converges sooner"
            )
            warnings.warn(message, PlanningWarning, stacklevel=2)
        if ((solution.values > 0) & (solution.values < _SMALLEST_VALUE)).any():
            message = (
                "some states are too far from any reward for floating point, so the plan may "
                "be poor there. Safety is not affected. A higher gamma reaches further"
            )
            warnings.warn(message, PlanningWarning, stacklevel=2)

    def visited(self, plan: Plan, leaping: bool = True) -> tuple[Mask, bool]:
        """Algorithm 5: the pairs that the plan can take from the start, under its own optimism.

        Also return whether it can arrive at a goal. Without `leaping`, follow only the
        successors that have been seen.
        """
        graph, prior = self._evidence.graph, self._prior
        acting = np.flatnonzero(plan.policy >= 0)
        taken, pairs = np.zeros_like(self._goal), acting * prior.n_actions + plan.policy[acting]
        taken[pairs] = True
        leaps: Ints = np.full(prior.n_states, -1)
        if leaping:
            regions = self._solver.regions
            leaps = values.leaps(graph, plan.beliefs, regions, plan.solution, plan.policy)
        states = reached(graph, taken, np.arange(prior.n_states) == prior.start, leaps)
        taken[pairs] = states[acting]
        return taken & ~self._terminal, bool((taken & self._goal).any())
