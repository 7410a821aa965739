"""The errors of a bench, classified by whether a retry can succeed."""


class BenchError(Exception):
    """A permanent error: the bench cannot perform the request. The run ends."""


class BenchFault(BenchError):
    """A transient fault. The burst is dropped, and the bench is closed and reopened."""


class StopRequestedError(BenchError):
    """The call was refused or cancelled, because of a stop request or a disabled output."""


class BurstLostError(BenchFault):
    """A fault in one burst's readings. The generator is unaffected, and keeps its set-up."""


class AmbiguousBurstError(BurstLostError):
    """The readings are consistent with a working bench and a faulty one. The burst is repeated."""
