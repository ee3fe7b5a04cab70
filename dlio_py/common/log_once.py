"""Findings and warnings for the user, each given once, in the same words offline and live."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from functools import partial

Sink = Callable[[int, str], None]  # a `logging` level and the text


class LogOnce:
    """Passes each notice on the first time that its key is seen, and remembers it."""

    def __init__(self, sink: Sink | None = None) -> None:
        self._sink: Sink = sink or logging.getLogger("dlio_py").log
        self._keys: dict[str, str] = {}  # with their texts
        self.findings: list[str] = []
        self.warnings: list[str] = []
        self.faults: dict[str, str] = {}  # the texts of those that are open, by key
        self._advice: list[str] = []  # its keys

    @classmethod
    def unheard(cls) -> LogOnce:
        """For trial runs, whose findings are not the user's."""
        return cls(lambda level, text: None)

    def has_given(self, key: str) -> bool:
        return key in self._keys

    def withhold(self, key: str) -> None:
        """Never give this notice: a better explanation is given instead."""
        self._keys.setdefault(key, "")

    def retract(self, *prefixes: str) -> None:
        """Forget the notices whose keys begin so, as what they were about is done again."""
        texts = {self._keys.pop(key) for key in list(self._keys) if key.startswith(prefixes)}
        self._advice = [key for key in self._advice if key in self._keys]
        for record in (self.findings, self.warnings):
            record[:] = [text for text in record if text not in texts]

    def info(self, key: str, text: str) -> None:
        self._give(key, logging.INFO, text, self.findings)

    def warn(self, key: str, text: str) -> None:
        self._give(key, logging.WARNING, text, self.warnings)

    def warn_if_sound(self, key: str, text: str) -> None:
        """Unless a fault is open, which explains it better."""
        if not self.faults:
            self.warn(key, text)

    def fault(self, key: str, text: str) -> None:
        """Warn of something that misleads a calibration. It is open until closed, and voids all advice."""
        self.faults.setdefault(key, text)
        if self._advice:
            self.retract(*self._advice)
            self._advice, text = [], f"{text} Do not use the calibration that was printed before."
        self.warn(key, text)

    def close(self, *prefixes: str) -> None:
        """The faults whose keys begin so are over."""
        for key in [key for key in self.faults if key.startswith(prefixes)]:
            del self.faults[key]

    def advise(self, key: str, text: str) -> None:
        """Warn with a calibration to paste, unless a fault is open."""
        if not self.faults and key not in self._keys:
            self._advice.append(key)
            self.warn(key, text)

    def divert(self, methods: Iterable[str], record: Callable[[str, tuple[str, ...]], None]) -> None:
        """In a copy of the process: it shows nothing, and calls of these methods are recorded, to be made again."""
        own = LogOnce.unheard()
        own.faults, self._sink = self.faults, own._sink

        def call(name: str, *arguments: str) -> None:
            record(name, arguments)
            getattr(own, name)(*arguments)

        vars(self).update({name: partial(call, name) for name in methods})

    def _give(self, key: str, level: int, text: str, record: list[str]) -> None:
        if key not in self._keys:
            self._keys[key] = text
            record.append(text)
            self._sink(level, text)
