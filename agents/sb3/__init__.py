"""The shield for stable-baselines3's vector envs, and callbacks for its learners."""

try:
    import stable_baselines3  # noqa: F401
except ImportError as error:
    raise ImportError('agents.sb3 needs the "sb3" extra: pip install ".[sb3]"') from error

from agents.sb3.callbacks import ShieldCheckpoint, ShieldLogger, StoreTakenAction
from agents.sb3.vec_shield import VecShield

__all__ = ["ShieldCheckpoint", "ShieldLogger", "StoreTakenAction", "VecShield"]
