"""When and where the robot is looked for. Live, a search runs on a thread of its own, while the scans go on."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import TypeVar

from dlio_py.localization.follower import Follower
from dlio_py.localization.reference import Reference
from dlio_py.localization.rivals import GIVEN_RADIUS, WELL, Finding, locate
from dlio_py.localization.search import Hint
from dlio_py.localization.views import RecentViews, View
from dlio_py.localization.window import SLACK

FIRST_PAUSE, LONGEST_PAUSE = 4, 40  # steps between two searches
TRIES = 3  # searches near a given pose, or for a second opinion
DRIFT_RADIUS, DRIFT_TURN = 15.0, math.radians(15)  # how far from its coasted pose the robot is looked for
DRIFT = 0.03  # m on top, for each metre coasted
T = TypeVar("T")
Answer = tuple[Finding, Follower | None]


class Inquiry:
    """The open question, the views that will answer it, and the search that is under way."""

    def __init__(self, reference: Reference, live: bool) -> None:
        self._reference, self._live = reference, live
        self.views = RecentViews(SLACK)
        self.hint: Hint | None = None  # until a match has answered it, and the scans bear that match out
        self.everywhere: bool | None = None  # whether the whole map is yet to be held against it; None before an answer
        self.tries = self.checks_due = 0
        self.searching: Future[Answer] | None = None
        self._is_stale = False  # the running search answers a question that no longer stands
        self._next_step = 0

    def ask(self, hint: Hint | None) -> None:
        self.hint, self.everywhere = hint, None
        self._is_stale, self._next_step, self.tries = True, 0, 0

    def start_afresh(self) -> None:
        """The robot may have been moved, so the views so far cannot be pooled with those to come."""
        self.views.clear()
        self._is_stale, self._next_step, self.tries = True, 0, 0

    def answer(self, step: int, follower: Follower | None, is_localized: bool) -> Answer | None:
        """Begins a search if one is due, and returns its result once that is there."""
        if self.searching is None and step >= self._next_step and (work := self._due(follower, is_localized)):
            self.searching, self._is_stale = begin(work, self._live), False
        if self.searching is None or not self.searching.done():
            return None
        job, self.searching = self.searching, None
        answer = job.result()
        if self._is_stale:
            return None
        self._next_step = step + min(FIRST_PAUSE << min(self.tries, 8), LONGEST_PAUSE)
        self.tries, self.checks_due = self.tries + 1, max(self.checks_due - 1, 0)
        return answer

    def narrow(self, finding: Finding, found: Follower) -> bool:
        """Settles what is left to ask after a match. False if the match must wait for the search of the whole map."""
        self.everywhere = self.everywhere is None and finding.is_hinted and found.share < WELL
        if self.everywhere:
            self._next_step = 0
            return found.spread is None
        is_open = self.hint is not None and found.spread is not None
        self.hint = self.hint._replace(radius=2 * GIVEN_RADIUS, is_in_map=True) if self.hint and is_open else None
        return True

    def _due(self, follower: Follower | None, is_localized: bool) -> Callable[[], Answer] | None:
        views, hint, held = list(self.views), self.hint, None
        hints: list[Hint | None]  # None stands for the whole map
        if follower is None:
            hints = [hint] if hint is None or self.tries + 1 < TRIES else [hint, None]
        elif hint is not None:
            hints, is_told_apart = [hint], follower.spread is None and follower.is_confirmed
            held = hint._replace(T_map_odom=follower.T_map_odom) if is_told_apart or hint.is_in_map else None
            if held is not None and follower.spread is not None:  # its rivals move along with it
                hints = [held]
        elif self.checks_due:
            hints = [None]
        elif not is_localized and len(follower.window):
            hints = [Hint(follower.T_map_odom, DRIFT_RADIUS + DRIFT * follower.coasted, DRIFT_TURN)]
        else:
            self._reference.forget_outline()
            return None
        return partial(_find, self._reference, views, hints, held, bool(self.everywhere)) if views else None


def _find(
    reference: Reference, views: list[View], hints: list[Hint | None], held: Hint | None, everywhere: bool
) -> Answer:
    """A follower at the first hint that gives a match, if any does."""
    for hint in hints:
        finding = locate(reference, views, hint, held, everywhere)
        if (match := finding.match) is not None:
            follower = Follower(reference.window(match.position, match.visit), match, views[-1].sensor)
            follower.margin, follower.spread = finding.margin, finding.spread
            return finding, follower
    return finding, None


def begin(work: Callable[[], T], in_background: bool) -> Future[T]:
    """Slow work: at once offline, where results must repeat, and on a thread live, where scans must not wait."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:  # raised again in whoever takes the result
            future.set_exception(error)

    if in_background:  # an executor's thread would make the process wait for a search before it exits
        threading.Thread(target=run, name="dlio-localization", daemon=True).start()
    else:
        run()
    return future
