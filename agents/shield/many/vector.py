"""The shield for Gymnasium's vector envs."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.vector.utils import iterate

from agents.shield.kinds import AnyPrior
from agents.shield.many.copies import Copies
from agents.shield.many.fleets import Outcomes
from agents.shield.many.shared import ManyMembers
from agents.shield.members import Settings
from ase_gym.common import validate
from ase_gym.common.compiled import Mask
from ase_gym.prior.violation import Violation, reports_cost

Info = dict[str, Any]


def _info_of(infos: Mapping[str, Any], copy: int) -> Info:
    """Return one copy's part of a vector env's infos."""
    return {
        key: _info_of(value, copy) if isinstance(value, dict) else value[copy]
        for key, value in infos.items()
        if f"_{key}" in infos and infos[f"_{key}"][copy]
    }


def _overlaid(base: Mapping[str, Any], other: Mapping[str, Any], chosen: Mask) -> Info:
    """Return infos that are `other`'s for the chosen copies, and `base`'s for the rest."""
    found: Info = {}
    for key in {**base, **other}:
        old, new = base.get(key), other.get(key)
        if isinstance(old, dict) or isinstance(new, dict):
            found[key] = _overlaid(old or {}, new or {}, chosen)
            continue
        blank = np.zeros_like(old if new is None else new)
        if blank.dtype == object:
            blank[...] = None
        found[key] = np.array(blank if old is None else old)
        found[key][chosen] = (blank if new is None else new)[chosen]
    return found


class VectorShield(ManyMembers, VectorWrapper):
    """`Shield` for a Gymnasium vector env: one certificate and one δ serve all copies.

    It takes `Shield`'s arguments, and has its members and its file. Each copy has its own budget
    of risk, and its own stops. To stop one, the shield resets it by a `reset_mask`.
    """

    __module__ = "agents.shield"

    def __init__(
        self,
        envs: VectorEnv[Any, Any, Any],
        delta: float = 0.01,
        practice: bool = False,
        prior: AnyPrior | None = None,
        *,
        risk: float = 0.0,
        penalty: float = 0.0,
        violation: Violation | None = None,
        on_contradiction: str = "warn",
    ) -> None:
        settings = Settings.of(delta, practice, risk, penalty, violation, on_contradiction)
        self._set_up(envs, prior, settings)
        VectorWrapper.__init__(self, envs)
        # Gymnasium's vector envs may share one `metadata`, so their attribute comes first.
        mode = getattr(envs.unwrapped, "autoreset_mode", None) or envs.metadata.get(
            "autoreset_mode"
        )
        self._mode = AutoresetMode(mode or AutoresetMode.NEXT_STEP)
        stop = getattr(self.prior, "stop", None)
        foreign = self._copies.native is not None and not self._copies.has_worlds_of_ours()
        if foreign and stop is not None and np.size(stop):
            raise ValueError(
                f"`stop` needs a vector env that can reset one copy, and {envs.unwrapped} may not; "
                "make it with vectorization_mode='sync' or 'async'"
            )
        self._everyone = np.ones(self.num_envs, bool)
        # Those whose episodes have ended, and of those, the ones that the shield has stopped.
        self._ended, self._stopped = ~self._everyone, ~self._everyone
        self._sight: tuple[Any, Info] = None, {}

    @staticmethod
    def _copies_of(envs: Any) -> Copies:
        if not isinstance(envs, VectorEnv):
            raise ValueError(
                f"VectorShield wraps a Gymnasium vector env, not {envs!r}; use Shield for one "
                "environment, and agents.sb3.VecShield for stable-baselines3's"
            )
        base: Any = envs.unwrapped
        native = None if isinstance(base, SyncVectorEnv | AsyncVectorEnv) else base
        local = base.envs if isinstance(base, SyncVectorEnv) else None
        spaces = envs.single_observation_space, envs.single_action_space
        askers: Any = (None, None) if native is not None else (base.call, base.get_attr)
        return Copies(envs.num_envs, *spaces, local, native, *askers)

    def _read(self, obs: Any, finals: dict[int, Any]) -> tuple[Any, Any]:
        return self._states(
            () if self._reporter else iterate(self.env.observation_space, obs), finals
        )

    def _reset_some(self, chosen: Mask) -> Any:
        """Reset some copies, lay what they show over the latest sight, and return the states."""
        obs, info = self.env.reset(options={"reset_mask": chosen.copy()})
        self._sight = obs, _overlaid(self._sight[1], info, chosen)
        return self._read(obs, {})[0]

    def _told(self, shown: Mask, **columns: Any) -> Info:
        for key in list(columns):
            columns["_" + key] = shown.copy()
        return columns

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Info | None = None
    ) -> tuple[Any, Info]:
        """Copies that are given one seed are not fresh draws: only the first of them counts."""
        given = validate.seeds(seed, self.num_envs)
        chosen = np.array((options or {}).get("reset_mask", self._everyone), bool)
        if not (self._running or chosen.all()):
            raise gym.error.ResetNeeded("reset all copies before some of them")
        self._running = False
        # Gymnasium takes the mask out of the dict that it is given.
        self._sight = self.env.reset(seed=seed, options=options and dict(options))  # type: ignore[arg-type]
        self._note_reset(given, chosen)
        self._begin(chosen, self._read(self._sight[0], {})[0], self._reset_some, strict=True)
        self._ended, self._stopped = self._ended & ~chosen, self._stopped & ~chosen
        self._running = True
        obs, info = self._sight
        nothing = np.zeros(self.num_envs, bool)
        space: Any = self.action_space
        columns = {
            **deepcopy(self._fleet.flags()),
            **{key: nothing.copy() for key in ("replaced", "practising", "rescuing")},
            "action": np.broadcast_to(self._keeper.kit.actions.value(0), space.shape).copy(),
            "action_mask": self._fleet.masks(),
        }
        return obs, {**info, **self._told(chosen, **columns)}

    def _violations(self, result: tuple[Any, ...], finals: dict[int, Any], stepped: Mask) -> Mask:
        obs, rewards, terminated, truncated, info = result
        last = info.get("final_info", {})
        if self._violation is reports_cost:
            harmed = ~self._everyone
            for part in (info, last):
                if "cost" in part:
                    above = np.asarray(part["cost"]) > 0
                    harmed |= (
                        above if above.ndim == 1 else above.reshape(len(above), -1).any(axis=1)
                    )
            return harmed
        return np.array(
            [
                stepped[copy]
                and bool(
                    self._violation(
                        finals.get(copy, one),
                        rewards[copy],
                        bool(terminated[copy]),
                        bool(truncated[copy]),
                        _info_of(last if copy in finals else info, copy),
                    )
                )
                for copy, one in enumerate(iterate(self.env.observation_space, obs))
            ]
        )

    def step(self, actions: Any) -> tuple[Any, Any, Mask, Mask, Info]:
        """As `Shield.step`, for every copy. Each entry of `info` is an array over the copies."""
        fleet, ended, stopped = self._live(), self._ended, self._stopped
        if self._mode is AutoresetMode.DISABLED and ended.any():
            raise gym.error.ResetNeeded(
                f"copy {ended.argmax()} has ended; reset it by a reset_mask"
            )
        going = ~ended
        before = self._flags_before_a_step(going)
        # A stopped copy has been reset already. It cannot sit this step out, so it takes its safest
        # action, and is reset again.
        stepped = going | stopped
        values, replaced = fleet.admit(actions, going)
        intended = self._intended_pairs(values)
        fresh, self._running = self._fresh(stepped), False
        result = obs, rewards, terminated, truncated, info = self.env.step(values)
        over, self._sight = terminated | truncated, (obs, info)
        same_step = self._mode is AutoresetMode.SAME_STEP
        finals = (
            {c: info["final_obs"][c] for c in np.flatnonzero(over).tolist()} if same_step else {}
        )
        violated = self._violations(result, finals, stepped)
        present, successors = self._read(obs, finals)
        self._check_pairs(intended, stepped)
        fleet.advance(Outcomes(stepped, successors, terminated, truncated, violated, fresh))
        after = fleet.flags()
        stops = after["stopped"] & going
        chosen = {"action": values, "replaced": replaced, "stopped": stops}
        chosen.update({key: before[key] & going for key in ("practising", "rescuing")})
        if self._settings.penalty:
            rewards = rewards - self._settings.penalty * (replaced & ~before["practising"])
        if np.count_nonzero(stopped):
            rewards, terminated, truncated = (
                np.where(stopped, False, c) for c in (rewards, terminated, truncated)
            )
        truncated = truncated | stops
        if same_step:
            self._end_at_once(stops, over, present, {**after, **chosen})
        else:
            self._end_next_step(stops, violated, present)
            self._ended = terminated | truncated
        self._running = True
        obs, info = self._sight
        columns = {**fleet.flags(), **chosen, "action_mask": fleet.masks()}
        if self._keeper.certifier.contradictions:
            self._keeper.reporter.report()
        return (
            obs,
            rewards,
            terminated,
            truncated,
            {**info, **self._told(self._everyone, **columns)},
        )

    def _end_at_once(self, stops: Mask, over: Mask, present: Any, columns: Info) -> None:
        """The ended copies have been reset. Do the same for the stopped ones."""
        obs, info = self._sight
        if stops.any():
            finals = np.full(self.num_envs, None, object)
            for copy, one in enumerate(iterate(self.env.observation_space, deepcopy(obs))):
                finals[copy] = one
            shown = {key: value for key, value in info.items() if "final_" not in key}
            ending = self._told(stops, final_obs=finals, final_info=shown)
            present = self._reset_some(stops)
            kept = {key: value for key, value in info.items() if "final_" in key}
            self._sight[1].update(_overlaid(kept, ending, stops))
        if (ended := over | stops).any():
            last = {key: value for key, value in self._sight[1].items() if "final_" in key}
            last["final_info"] = {**last["final_info"], **self._told(ended, **columns)}
            self._begin(ended, present, self._reset_some, strict=False)
            self._sight[1].update(last)

    def _end_next_step(self, stops: Mask, violated: Mask, present: Any) -> None:
        """Begin the episodes that this step has reset, and make ready for those that it stopped."""
        begun, again, info = self._ended, self._stopped, self._sight[1]
        if any_again := np.count_nonzero(again):
            present = self._reset_some(again)
        if np.count_nonzero(begun):
            self._begin(begun, present, self._reset_some, strict=False)
        if any_again and (harmed_unseen := again & violated).any():
            # With `risk`, even the safest action has some. It must not pass unreported.
            costs = np.maximum(
                self._sight[1].get("cost", 0.0), harmed_unseen * info.get("cost", 1.0)
            )
            self._sight[1].update(self._told(self._everyone, cost=costs))
        self._stopped = stops.copy() if self._mode is AutoresetMode.NEXT_STEP else again
        if np.count_nonzero(self._stopped):
            sight = deepcopy(self._sight)
            self._begin(stops, self._reset_some(stops), self._reset_some, strict=False)
            self._sight = sight
