"""A clock that stands still while the job is suspended, so `train.minutes` counts only work."""

import threading
import time

TICK_SECONDS = 0.5
LONGEST_TICK_SECONDS = 5  # a thread that was away for longer was suspended


class AwakeClock:
    def __init__(self) -> None:
        self._seconds, self._last = 0.0, time.monotonic()
        self._lock, self._closed = threading.Lock(), threading.Event()
        threading.Thread(target=self._tick, daemon=True).start()

    def now(self) -> float:
        with self._lock:
            passed = time.monotonic() - self._last
            self._last += passed
            self._seconds += passed if passed < LONGEST_TICK_SECONDS else 0
            return self._seconds

    def close(self) -> None:
        self._closed.set()

    def _tick(self) -> None:
        while not self._closed.wait(TICK_SECONDS):
            self.now()
