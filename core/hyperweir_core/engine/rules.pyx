"""Sets a `Balance` up from the options, and keeps the loads that differ from the totals.

Those have an arena of their own, so that an engine's tables are the same with and without.
"""
from libc.stdint cimport UINT64_MAX

from hyperweir_core.engine.balance cimport DRAINED, FINAL, RUNNING, SPREAD, replay_match

from math import gcd, lcm


cdef enum:
    MAX_STRIDE = 1 << 20   # keeps weight x stride within a load
    FADE_SHIFT = 3

PART_BYTES = 16     # that strides take
DEFAULT_BURST = 32


cdef class Rules:
    """The parts' shares and the horizon, which the balance rule is applied with."""

    cdef int attach(self, Balance* balance, options) except -1:
        self.balance = balance
        self.options = options
        balance.loads = balance.totals
        self.rebuild()
        return 0

    def strides(self):
        cdef Balance* b = self.balance
        return [b.strides[part] if b.strides else 1 for part in range(b.parts)]

    def set_strides(self, strides):
        """The parts start level again, unless the rule is about the stream as a whole."""
        cdef Balance* b = self.balance
        self.check(strides)
        if self.arena is None:
            self.arena = Arena(UINT64_MAX)
            self.state = <RuleState*>self.arena.state(sizeof(RuleState))
            b.loads = <uint64_t*>self.arena.state(8 * b.parts)
            b.shares = <uint32_t*>self.arena.scratch(4 * b.parts)
            b.strides = <uint32_t*>self.arena.state(4 * b.parts)
        self.state[0] = RuleState(self.options.horizon or 0, 0)
        for part, stride in enumerate(strides):
            kept = min(b.totals[part] * stride, DRAINED // 2) if b.rule == FINAL else 0
            b.strides[part] = stride
            b.loads[part] = kept if stride else DRAINED
        self.rebuild()

    def check(self, strides):
        if len(strides) != self.balance.parts or not 0 < max(strides) <= MAX_STRIDE:
            raise ValueError("its capacities are inconsistent")

    def restored(self):
        """Call after filling the arena's regions."""
        cdef Balance* b = self.balance
        self.check(self.strides())
        if b.strides:
            for part in range(b.parts):
                if (b.loads[part] >= DRAINED) != (not b.strides[part]):
                    raise ValueError("its loads are inconsistent")
        if b.strides != NULL and (
            b.rule == FINAL or self.state.horizon != (self.options.horizon or 0)
        ):
            self.set_strides(self.strides())    # or the lightest would get all until it caught up
        self.rebuild()

    def rebuild(self):
        cdef Balance* b = self.balance
        options = self.options
        strides = self.strides()
        distinct = set(strides) - {0}
        # Spread by capacity, a weight of `room` adds `scale` to every load.
        scale = lcm(*distinct) if len(distinct) <= 64 else 1 << 62
        room = sum([scale // stride for stride in strides if stride])
        b.unit = scale * (b.parts - strides.count(0)) // room
        b.longest = max(distinct)
        if b.strides:
            for part in range(b.parts):
                b.shares[part] = (scale // strides[part] << 31) // room if strides[part] else 0

        over, under = options.imbalance
        leads = [options.max_lead * <object>b.unit] if options.max_lead else []
        if options.horizon:
            lead = options.horizon * over * scale // (2 * under * room)
            leads.append(max(lead, (options.burst or 1) * <object>b.unit))
        b.max_lead = min(DRAINED, *leads) if leads else 0
        step = (over + under) * scale
        divisor = under * room
        if options.balance == "spread":
            b.rule, fixed, step = SPREAD, (options.slack or 0) * <object>b.unit, over * scale
        elif options.balance == "running":
            b.rule, fixed = RUNNING, (options.burst or DEFAULT_BURST) * <object>b.unit
        else:
            b.rule = FINAL
            fixed = -(-options.total * step // divisor)
        b.fixed = min(fixed, DRAINED if b.strides else UINT64_MAX >> 1)
        common = gcd(step, divisor)
        step = step // common
        divisor = divisor // common
        while b.strides != NULL and divisor > 1 and (step >> 31 or step * divisor >> 63):
            step = step >> 1
            divisor = divisor >> 1
        b.step = step
        b.divisor = divisor
        self.replay_all()
        if not b.strides:
            total = sum([b.loads[part] for part in range(b.parts)])
            quotient, b.remainder = divmod(total * step, divisor)
            b.quotient = min(quotient, UINT64_MAX >> 1)

    cdef void replay_all(self) noexcept nogil:
        """Work the tree out anew and, with strides, the weight so far."""
        cdef Balance* b = self.balance
        cdef uint64_t weight = 0
        cdef uint32_t node
        for node in range(b.leaves):
            b.tree[b.leaves + node] = min(node, b.parts - 1)
        for node in range(b.leaves - 1, 0, -1):
            replay_match(b, node)
        b.changes += 1
        if b.strides:
            for node in range(b.parts):
                if b.strides[node]:
                    weight += b.loads[node] // b.strides[node]
            b.remainder = weight % b.divisor * b.step
            b.quotient = weight // b.divisor * b.step + b.remainder // b.divisor
            b.remainder %= b.divisor

    cdef void count_repeat(self, uint64_t memory) noexcept nogil:
        """Loads fade as repeats come, so that they stand for about `memory` of them."""
        cdef Balance* b = self.balance
        cdef uint32_t part
        self.state.repeats += 1
        if self.state.repeats <= max(memory >> FADE_SHIFT, <uint64_t>b.parts):
            return
        self.state.repeats = 0
        for part in range(b.parts):
            if b.strides[part]:
                b.loads[part] -= (b.loads[part] // b.strides[part] >> FADE_SHIFT) * b.strides[part]
        self.replay_all()
