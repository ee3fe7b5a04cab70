"""The one exception that bad input raises."""


class DlioError(ValueError):
    """Bad input. The message names the cause and the fix, and is shown to the user as it is."""
