"""The name `ua_auto`, which stands for one of the other methods until a solve has chosen it."""

from .collocation.scheme import Collocation


class Automatic(Collocation):
    """Chooses its steps, so that the measured error meets the option `tolerance`. It ignores `dt`."""

    name = "ua_auto"
