"""The bound on the pairs that all jobs together have in flight to one peer."""

import trio


class Slots:
    def __init__(self, per_replica: int) -> None:
        self._per_replica = per_replica
        self._limiter = trio.CapacityLimiter(per_replica)

    async def take(self, replicas: int) -> object:
        """Whoever has waited longest comes first."""
        self._limiter.total_tokens = self._per_replica * replicas
        await self._limiter.acquire_on_behalf_of(slot := object())
        return slot

    def give_back(self, slot: object) -> None:
        self._limiter.release_on_behalf_of(slot)
