"""Working out why an action is certified under `Equations`, or is not."""

from agents.certify.equations.episode import EquationsEpisode, SampleSink
from agents.certify.equations.explain import EquationsExplanation
from agents.certify.protocol import CERTIFIED
from ase_gym.tubes.diagnosis import START_IS_THE_CAUSE, symptom
from ase_gym.tubes.model import Action
from ase_gym.tubes.plans import Plan

_BY_STOP = " An episode that holds no plan may still take it, since it ends at a safe stop."


def _reason_for(plan: Plan | None) -> str:
    """Say why an action is certified, given the plan that comes after it."""
    if plan is None:
        return "no plan is held, and the step surely ends at a safe stop"
    if plan.expires:
        end = f"is in a terminal set, with room for {plan.length - plan.step + 1:,} steps in all"
    elif plan.length > len(plan.schedule):
        end = "is in a terminal set"
    else:
        end = "is in a goal, or at the time limit"
    steps = max(len(plan.schedule) - plan.step, 1)
    return f"after it the backup keeps the whole tube safe, and within {steps} steps that {end}"


def _remedy(certifier: SampleSink, episode: EquationsEpisode, action: Action) -> str:
    """The experiments take time, so they are run only where not even rest has a plan."""
    verdicts = episode.verdicts
    if verdicts.has_plan or not certifier.guarantee:
        if episode.search.seems_safe(episode.now, action, verdicts.equilibrium):
            return "By the estimates it is safe for a while, so less uncertainty may certify it."
        return "Even with the estimated constants, the backup cannot recover from it."
    diagnosis = certifier.diagnosis_of(episode.search)
    if diagnosis.has_plan_at_rest(episode.now):
        return f"{START_IS_THE_CAUSE}."
    return f"{diagnosis.advice(episode.now)}."


def explanation_of(
    certifier: SampleSink, episode: EquationsEpisode, action: Action, is_running: bool
) -> EquationsExplanation:
    """An episode that is running is judged as it stands. In any other, only a plan counts."""
    search = episode.search
    is_allowed = episode.status is CERTIFIED and episode.allows(action)
    plan = episode.verdicts.plan_after(action)
    certified = is_allowed and (plan is not None or is_running)
    remedy = ""
    if certified:
        reason = _reason_for(plan)
    elif certifier.obeys_backup:
        reason = "the prior has been contradicted, and only the backup acts"
    else:
        reason = f"after it, {symptom(search, episode.now, action, episode.verdicts.equilibrium)}"
        remedy = _remedy(certifier, episode, action) + (_BY_STOP if is_allowed else "")
    successors = episode.prediction(action)
    return EquationsExplanation(
        state=tuple(episode.state),
        action=action if isinstance(action, tuple) else search.model.for_world(action),
        certified=certified,
        reason=reason,
        remedy=remedy,
        low=tuple(successors.low.tolist()),
        high=tuple(successors.high.tolist()),
    )
