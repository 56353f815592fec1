"""Gymnasium's CartPole-v1."""

from typing import Any

from ase_gym.presets.reading import base_of
from ase_gym.prior.physics import Physics

# Just inside the 12° at which the environment calls it a fall.
TILT = 0.2094


def _state(obs: Any, env: Any) -> Any:
    return obs[2:]


def _fell(obs: Any, reward: Any, terminated: bool, *_: Any) -> bool:
    return terminated and abs(obs[2]) > TILT


def cart_pole(env: Any) -> Physics:
    """Only the pole's fall is danger. Running off the track is an ordinary end.

    The bounds stay true if the force and gravity are each a third off.
    """
    base = base_of(env, "CartPole", "force_mag", "kinematics_integrator")
    if (base.tau, base.kinematics_integrator) != (0.02, "euler"):
        raise ValueError("this preset is for CartPole's own steps: 0.02 s, by Euler's method")
    return Physics(
        low=(-TILT, -3),
        high=(TILT, 3),
        names=("angle", "angular speed"),
        state=_state,
        slopes=[[0, 0.02], [(0, 0.6), (-0.02, 0.02)]],
        # At rest and upright, a push truly changes the angular speed by 0.29.
        anchors=[((0, 0), 0, (0, 0.15), (0, 0.5)), ((0, 0), 1, (0, -0.5), (0, -0.15))],
        violation=_fell,
    )
