"""`weir` in plain Python, with a table that never fills and rows that never err."""

from collections import Counter, defaultdict
from math import isqrt

from support.models import Rule


class Net:
    def __init__(self):
        self.count = 0  # of its parts
        self.ring = []  # the latest of them
        self.row = set()  # beyond 256 parts, the others
        self.seen_at = 0


class Weir:
    """It takes no sample of a vertex's nets, so it is for vertices of up to 64."""

    def __init__(self, **options):
        self.rule, self.k = Rule(**options), options["parts"]
        self.ring_size = self.k if self.k <= 96 else 12 if self.k <= 256 else 6
        self.nets = defaultdict(Net)
        self.steps = self.mean_votes = self.all_votes = self.near_votes = 0
        self.factor = self.penalty = 0
        self.listed_open, self.listed_limit, self.listed_at = set(), 0, 0

    def votes_of(self, net):
        if not net.count:
            return 0
        root = isqrt((64 * 64 << 16) // net.count)
        return (root * (2 * self.k - min(net.count, self.k)) // self.k + 256) >> 9

    def assign(self, names, weight=1, costs=None):
        distinct = {}
        for name, cost in zip(names, costs or [1] * len(names), strict=True):
            distinct.setdefault(name, cost)
        votes = {self.nets[n]: self.votes_of(self.nets[n]) * cost for n, cost in distinct.items()}
        limit = self.rule.limit(weight)
        part = self.choose(votes, limit)
        self.follow_trend(votes)
        for net in votes:
            self.learn(net, part)
        self.rule.admit(part, weight)
        if self.rule.loads[part] >= limit:
            self.listed_open.discard(part)
        self.steps += 1
        return part

    def eased_penalty(self):
        rule, easing = self.rule, 256
        if self.k > 256 and rule.balance == "final" and not rule.max_lead:
            easing = min(isqrt((rule.total << 16) // (128 * self.k)), 256)
        elif self.k > 256 and rule.balance == "spread":
            easing = 128
        return self.penalty * easing >> 8

    def choose(self, votes, limit):
        loads, penalty = self.rule.loads, self.eased_penalty()
        least = min(loads)
        shift = ((limit - least) | 0xFFFF).bit_length() - 16
        reciprocal = 0xFFFFFFFF // (((limit - least - 1) >> shift) + 1)
        scores = Counter()
        for net, of_net in votes.items():
            scores.update(dict.fromkeys(net.ring, of_net))

        def worth(part):
            lead = ((loads[part] - least) >> shift) * reciprocal >> 16
            return scores[part] - (lead * penalty >> 16)

        def best_first(parts):
            open_parts = {part for part in parts if loads[part] < limit}
            return sorted(open_parts, key=lambda part: (-worth(part), loads[part], part))

        proposed = set(scores)
        if wide := [net for net in votes if net.row]:
            proposed = {*best_first(scores)[:4], *best_first(self.common(wide, limit)[:32])[:2]}
            for net in wide:
                scores.update(dict.fromkeys(net.row & proposed, votes[net]))
        return best_first({loads.index(least), *proposed})[0]

    def common(self, wide, limit):
        """The open parts that the rows of the rarest nets have in common."""
        if limit != self.listed_limit and self.steps - self.listed_at >= self.k // 16:
            self.listed_open = {part for part, load in enumerate(self.rule.loads) if load < limit}
            self.listed_limit, self.listed_at = limit, self.steps
        common = set()
        for net in sorted(wide, key=lambda net: net.count)[:4]:
            common = (common or self.listed_open) & net.row or common
        return sorted(common)

    def learn(self, net, part):
        net.seen_at = self.steps
        if part not in net.ring and part not in net.row:
            if self.k > 256 and net.count >= self.ring_size:
                net.row.add(net.ring[0])
            net.ring = [*net.ring, part][-self.ring_size :]
            net.count += 1 if net.count < 251 else -11

    def follow_trend(self, votes):
        rule, steps = self.rule, self.steps
        if rule.balance != "final" or rule.max_lead:
            self.factor = 180
        elif not ((steps >> 2) * 0x9E3779B97F4A7C15 % 2**64) >> 60:
            self.follow_locality(votes)
        change = 256 * min(sum(votes.values()), 1 << 42) - self.mean_votes
        self.mean_votes += change >> min((steps + 1).bit_length() - 1, 8)
        if steps % 32 == 0 or steps < 32:
            self.penalty = (self.mean_votes >> 4) * self.factor >> 12

    def follow_locality(self, nets):
        total = near = 0
        for net in nets:
            between = (self.steps - net.seen_at - 1) % 256
            total += self.votes_of(net)
            near += self.votes_of(net) * (1 if between < 4 else -1 if between < 8 else 0)
        self.all_votes += 256 * total - (self.all_votes >> 6)
        self.near_votes += 256 * near - (self.near_votes >> 6)
        most = max(1664 - 112 * self.k.bit_length(), 896)
        if self.near_votes * 256 <= self.all_votes * 16:
            self.factor = most
        elif self.near_votes * 256 >= self.all_votes * 102:
            self.factor = 64
        else:
            locality = self.near_votes // (max(self.all_votes, 0) // 256 + 1) - 16
            self.factor = most - int(locality * (most - 64) / 86)
