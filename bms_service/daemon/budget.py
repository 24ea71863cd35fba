"""A token bucket, for things that may come in a burst but must stay rare."""


class Budget:
    """Holds up to `burst` tokens and gains one every `refill_s`. It starts full."""

    def __init__(self, burst: int, refill_s: float) -> None:
        self._burst = burst
        self._refill_s = refill_s
        self._tokens = float(burst)
        self._counted_s = float("-inf")

    def spend(self, now_s: float, reserve: int = 0) -> bool:
        """Take a token, if that leaves at least `reserve` of them."""
        self._tokens = min(self._tokens + max(now_s - self._counted_s, 0) / self._refill_s, self._burst)
        self._counted_s = now_s
        if self._tokens < reserve + 1:
            return False
        self._tokens -= 1
        return True
