"""The regions that were searched lately, each with its bounds. Old ones are dropped."""

from typing import Any

from agents.certify.rules.bounds import Bounds, Moves
from agents.certify.rules.kinds import Kinds
from agents.certify.rules.lessons import Lesson
from agents.certify.rules.region import Region
from ase_gym.prior.rules import Rules

_MOST_REGIONS, _MOST_WEIGHT = 64, 300_000
# A search that is not done after this many states looks whether it has run into the last one.
_FIRST_LOOK = 400


class Chart:
    """A region, the lessons of the pairs that were taken in it, and its latest bounds."""

    def __init__(self, region: Region) -> None:
        self.region = region
        self.lessons: dict[tuple[int, int], Lesson] = {}
        self.bounds: Bounds | None = None
        self.bounds_for: tuple[int, int] | None = None

    @property
    def weight(self) -> int:
        """Its memory, in states."""
        bounds = self.bounds.weight if self.bounds else 0
        return len(self.region.states) + 3 * len(self.lessons) + bounds


class Atlas:
    """Attributes:
    harmful: (state, effect) for the violations that the rules did not foresee.
    """

    def __init__(
        self, rules: Rules, kinds: Kinds, actions: range, limit: int | None, scale: float
    ) -> None:
        self._rules, self._kinds, self._actions = rules, kinds, actions
        self._limit, self._scale = limit, scale
        self._charts: list[Chart] = []
        self.harmful: set[tuple[Any, int]] = set()

    def forget(self) -> None:
        self._charts = []

    def _holding(self, state: Any) -> Chart | None:
        for chart in self._charts:
            # In a search that hit its cap, only the first state has its due room.
            number = chart.region.number.get(state)
            if number == 0 or (number is not None and not chart.region.capped):
                return chart
        return None

    def _begun_at(self, state: Any) -> Chart:
        region = Region(self._rules, self._kinds, self._actions, self.harmful)
        region.add(state)
        return Chart(region)

    def peek(self, state: Any) -> Chart:
        """Return a chart that holds `state`, and leave the atlas as it is."""
        chart = self._holding(state) or self._begun_at(state)
        chart.region.search()
        return chart

    def chart_of(self, state: Any) -> Chart:
        """Return a chart that holds `state`, and keep it as the latest."""
        chart = self._holding(state)
        if chart is None:
            chart = self._begun_at(state)
            if not chart.region.search(_FIRST_LOOK):
                chart = self._joined(chart, state)
        # If the rules raise in the search, no half of a chart may stay behind.
        others = self._charts = [other for other in self._charts if other is not chart]
        chart.region.search()
        kept, weight = [chart], chart.weight
        for other in others[: _MOST_REGIONS - 1]:
            weight += other.weight
            kept += [other] if weight <= _MOST_WEIGHT else []
        self._charts = kept
        return chart

    def _joined(self, begun: Chart, state: Any) -> Chart:
        """Another start on a large map mostly leads into states that are known."""
        for last in self._charts[:1]:
            known = last.region
            has_room = not known.capped and 2 * len(known.states) <= self._rules.max_states
            if has_room and any(found in known.number for found in begun.region.states):
                known.add(state)
                return last
        return begun

    def bounds(self, chart: Chart) -> Bounds:
        """Return what today's odds prove about a chart."""
        region = chart.region
        wanted = self._kinds.version, len(region.states)
        if chart.bounds is None or chart.bounds_for != wanted:
            moves = Moves(region.successors, region.kind_of, region.stops)
            odds = self._kinds.odds(region.kind_keys)
            chart.bounds, chart.bounds_for = Bounds(moves, odds, self._limit, self._scale), wanted
        return chart.bounds
