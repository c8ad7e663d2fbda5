"""Shows a test what the solver keeps to itself: its pin counts, gains and coarser levels."""
from libc.stdint cimport uint16_t, uint32_t, uint64_t

from hyperweir_core.base.arena cimport Arena
from hyperweir_core.engine.balance cimport add_load
from hyperweir_core.engine.loop cimport Engine
from hyperweir_core.multilevel.goals cimport Outlook, set_goal
from hyperweir_core.multilevel.clustering cimport cluster
from hyperweir_core.multilevel.contraction cimport contract
from hyperweir_core.multilevel.counts cimport PartPins, NetCounts, bytes_of
from hyperweir_core.multilevel.gains cimport (
    GAIN_SHIFT,
    Choice,
    Goal,
    Move,
    Search,
    best_move,
    choice_for,
    standing_of,
)
from hyperweir_core.multilevel.level cimport Level, Pool, anchors_of, take_low, transpose
from hyperweir_core.multilevel.refinement cimport begin_search, improve
from hyperweir_core.multilevel.team cimport Team, gather


cdef described(const Level* level):
    """(pins, cost, anchors) of each net."""
    nets = []
    for net in range(level.net_count):
        pins = [level.pins[i] for i in range(level.net_starts[net], level.net_starts[net + 1])]
        anchors = [anchors_of(level, net)[1 + i] for i in range(anchors_of(level, net)[0])]
        nets.append((pins, level.costs[net], anchors))
    return nets


cdef class Probe:
    cdef Engine engine
    cdef Arena arena
    cdef Pool pool
    cdef Team team
    cdef Level level
    cdef Goal goal
    cdef Search search

    def __init__(self, Engine engine, nets, parts):
        cdef Level* level = &self.level
        cdef uint32_t count = len(parts)
        self.engine, self.arena = engine, Arena(1 << 24)
        self.pool.low = <uint32_t*>self.arena.scratch(1 << 22)
        self.pool.high, self.pool.engine = self.pool.low + (1 << 20), <void*>engine
        gather(&self.team, 1)
        self.pool.team = &self.team
        pins, starts, anchors, anchor_starts = [], [0], [], []
        for own, _, fixed in nets:
            pins += own
            starts.append(len(pins))
            anchor_starts.append(len(anchors))
            anchors += [len(fixed), *fixed]
        level.vertex_count, level.net_count = count, len(nets)
        level.pins, level.net_starts = self.words(pins), self.words(starts)
        level.costs = self.words([net[1] for net in nets])
        level.weights = <uint64_t*>self.words([1, 0] * count)
        level.members = self.words([1] * count)
        level.anchors, level.anchor_starts = self.halves(anchors), self.words(anchor_starts)
        level.vertex_starts = take_low(&self.pool, count + 1)
        level.nets = take_low(&self.pool, len(pins))
        transpose(len(nets), level.net_starts, level.pins, count, level.vertex_starts, level.nets)
        self.goal.balance, self.goal.tally = &engine.balance, engine.tally
        set_goal(&self.goal, level, Outlook(count, 0, 0, False))
        self.goal.penalty = 0
        for part in parts:
            add_load(&engine.balance, part, 1)
        begin_search(&self.search, level, &self.goal, &self.pool, self.halves(parts), True)

    cdef uint32_t* words(self, values):
        cdef uint32_t* block = take_low(&self.pool, len(values))
        for i, value in enumerate(values):
            block[i] = value
        return block

    cdef uint16_t* halves(self, values):
        cdef uint16_t* block = <uint16_t*>take_low(&self.pool, len(values))
        for i, value in enumerate(values):
            block[i] = value
        return block

    def improve(self, rounds, heat):
        improve(&self.search, rounds, heat, 0)

    def parts(self):
        return [self.search.parts[i] for i in range(self.level.vertex_count)]

    def counts(self, net):
        """Its number of parts, whether it is kept as wide, and its pins by part."""
        cdef NetCounts* own = self.search.counts.nets + <size_t>net
        cdef PartPins* entries = self.search.counts.entries + own.start
        found = {}
        for i in range(self.goal.balance.parts if own.is_wide else own.length):
            if not own.is_wide:
                found[entries[i].part] = entries[i].pins
            elif bytes_of(self.search.counts, own)[i]:
                found[i] = bytes_of(self.search.counts, own)[i]
        return own.length, own.is_wide, found

    def best_move(self, uint32_t vertex, uint32_t softness):
        cdef Search* s = &self.search
        cdef uint32_t home = s.parts[vertex]
        s.softness = softness
        cdef Choice c = choice_for(s, vertex, home, s.limit)
        cdef Move move = best_move(s, vertex, c, standing_of(s, vertex, home), self.goal.tally)
        return move.part, move.gain / float(1 << GAIN_SHIFT)

    def coarser(self, max_weight):
        cdef uint32_t* clusters = take_low(&self.pool, self.level.vertex_count)
        cdef uint32_t count = cluster(&self.level, &self.pool, max_weight, 1, NULL, clusters)
        cdef Level coarse
        assert contract(&self.level, &self.pool, clusters, count, &coarse)
        return [clusters[i] for i in range(self.level.vertex_count)], described(&coarse)
