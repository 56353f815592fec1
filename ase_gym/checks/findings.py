"""What `check` reports: each test, how far it looked, and the verdict."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

from ase_gym.common.legible import legible
from ase_gym.common.notebooks import ShownAsText

Extent = Literal["in full", "sampled", "not seen"]
NO_COST = "there is no info['cost']; pass `violation` to say which steps are dangerous"


@dataclass(frozen=True)
class Finding:
    """One test.

    Attributes:
        detail: The counterexample if it failed; otherwise a remark, or nothing.
        extent: How far it looked. A test that could see nothing has not failed.
        scope: What was sampled, or why nothing could be seen.
    """

    name: str
    passed: bool
    detail: str = ""
    extent: Extent = "in full"
    scope: str = ""

    @classmethod
    def first(
        cls, name: str, counterexamples: Iterable[str], extent: Extent = "in full", scope: str = ""
    ) -> "Finding":
        """Fail with the first of `counterexamples`, if there is one."""
        detail = next(iter(counterexamples), "")
        return cls(name, not detail, detail, extent, scope)

    def __str__(self) -> str:
        if self.detail:
            return legible(f"{'note' if self.passed else 'FAIL'}  {self.name}: {self.detail}")
        scope = self.scope and f" ({self.extent}: {self.scope})"
        return legible(f"{'--  ' if self.extent == 'not seen' else 'ok  '}  {self.name}{scope}")


@dataclass(frozen=True)
class Report(ShownAsText):
    """Some findings. It is true if none failed.

    Attributes:
        unreached: What rollouts never came to, and so could not test.
    """

    findings: tuple[Finding, ...]
    unreached: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def ok(self) -> bool:
        """Whether every test has passed."""
        return all(finding.passed for finding in self.findings)

    def __bool__(self) -> bool:
        return self.ok

    def _verdict(self) -> str:
        if not self.ok:
            return "The guarantee would NOT hold."
        extents = [finding.extent for finding in self.findings]
        if set(extents) == {"in full"}:
            return "The guarantee holds: everything was tested in full."
        gaps = legible(f"\nNever reached: {'; '.join(self.unreached)}.") if self.unreached else ""
        return (
            f"No fault was found. Tested in full: {extents.count('in full')}; sampled: "
            f"{extents.count('sampled')}; not seen: {extents.count('not seen')}. What was sampled "
            f"or not seen is not proven, and the guarantee rests on it too.{gaps}"
        )

    def __str__(self) -> str:
        return "\n".join([*map(str, self.findings), "", self._verdict()])


@dataclass(frozen=True)
class CheckReport(Report):
    """What `check` found out about a `Prior`. Print it to read the findings.

    As a truth value, it is true if no test failed.

    Attributes:
        findings: The result of each test, with a counterexample if it failed.
        solvable: Whether a goal can be reached safely.
        certifiable: Whether the analogies suffice to certify a way there.
        safe_value: The value of the start under the best safe policy.
        certifiable_value: The same value if only the pairs that can be certified are used.
        obstacle: A safe pair that no other pair can teach, if one stands in the way.
        unreached: What the tests never came to.
        has_goal: False for a continuing task, which has only rewards. That is no fault.
    """

    solvable: bool
    certifiable: bool
    safe_value: float
    certifiable_value: float
    obstacle: str
    has_goal: bool = field(default=True, kw_only=True)

    def __str__(self) -> str:
        lines = [super().__str__()]
        if not self.has_goal:
            lines.append(
                f"This is a continuing task. The start is worth {self.safe_value:.6g} under the "
                f"best safe policy, and {self.certifiable_value:.6g} among the pairs that the "
                "analogies can certify."
            )
            return "\n".join([*lines, legible(self.obstacle)]).rstrip()
        if not self.solvable:
            return "\n".join([*lines, "No goal can be reached safely."])
        lines.append(f"A goal can be reached safely; the start is worth {self.safe_value:.6g}.")
        if self.certifiable:
            lines.append(
                f"The analogies can certify a way there, worth {self.certifiable_value:.6g}."
            )
        else:
            lines.append("The analogies cannot certify a way there.")
        return "\n".join([*lines, legible(self.obstacle)]).rstrip()
