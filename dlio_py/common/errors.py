"""The exceptions that bad input raises."""


class DlioError(ValueError):
    """Bad input. The message names the cause and the fix, and is shown to the user as it is."""


class IncompleteError(DlioError):
    """Some results are written, and the message names those that are not."""

    @classmethod
    def of(cls, missing: dict[str, str]) -> "IncompleteError":
        """From the reason for each."""
        names = {why: [name for name in sorted(missing) if missing[name] == why] for why in missing.values()}
        lines = (f"Missing: {', '.join(group)}. {why}" for why, group in names.items())
        return cls("\n".join(["The other results are written.", *lines]))


class NoMapError(DlioError):
    """There is no map to save, so none is lost."""

    @classmethod
    def yet(cls) -> "NoMapError":
        return cls("There is no map yet, as no scan has been tracked. See /diagnostics, and call again later.")


class NotLocalizedError(DlioError):
    """No scan of a run was found in the given map."""
