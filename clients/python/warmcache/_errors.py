"""What a call can raise, besides TypeError and ValueError for a bad argument."""


class Error(Exception):
    """A call failed. Only after OutcomeUnknownError may a write on one key have happened."""


class ConfigError(Error, ValueError):
    """The address, token or TLS settings cannot be used, or a proxy needs `slots` to be set."""


class UnavailableError(Error):
    """No answer came before the deadline. If it was a write, it was not applied."""


class OutcomeUnknownError(Error):
    """A write was sent and no answer came.

    The client does not send it again, since that could count twice or undo a later write.
    """


class RejectedError(Error):
    """The server refused the request. `code` is the gRPC status code."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message, code)
        self.code = code

    def __str__(self) -> str:
        return str(self.args[0])
