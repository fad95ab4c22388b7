"""How a pool fails."""


class PoolError(Exception):
    """The runs cannot go on, through no fault of the study. The commands exit with status 3."""


class OperationError(Exception):
    """A back end's operation broke down. The pool itself can go on."""


class Cancelled(BaseException):
    """Raised by a study's `Progress` to end it. No method's `except` may stop it."""
