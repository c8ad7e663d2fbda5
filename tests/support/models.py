"""The paper's algorithms and the balance rules in plain Python, to check the core against."""

from collections import Counter, defaultdict
from fractions import Fraction
from math import ceil, floor


class Rule:
    def __init__(self, parts, balance="running", imbalance=0.1, slack=None, burst=32, total=None,
                 max_lead=None, **_):  # fmt: skip
        self.loads = [0] * parts
        self.balance, self.e = balance, Fraction(str(imbalance))
        self.slack, self.burst, self.total, self.max_lead = slack, burst, total, max_lead

    def limit(self, arriving=0):
        k, least, i = len(self.loads), min(self.loads), sum(self.loads) + arriving
        if self.balance == "spread":
            limit = least + (self.slack or max(1, floor(self.e * i / k)))
        elif self.balance == "running":
            limit = max(ceil((1 + self.e) * i / k), least + self.burst)
        else:
            limit = ceil((1 + self.e) * self.total / k) - max(arriving - 1, 0)
        return max(min(limit, least + (self.max_lead or limit)), least + 1)

    def admit(self, part, weight=1):
        """Add a vertex, which must be allowed there."""
        assert self.loads[part] < self.limit(weight), f"part {part} is closed: {self.loads}"
        self.loads[part] += weight

    def best(self, scores, weight):
        limit = self.limit(weight)
        scoring = [p for p, score in scores.items() if score and self.loads[p] < limit]
        return min(
            scoring or range(len(self.loads)),
            key=lambda p: (-scores[p] if scoring else 0, self.loads[p], p),
        )


class MinMax:
    """Exact, with the three refinements. `parts` holds every vertex's present part."""

    def __init__(self, refine=None, buffer=0, passes=4, small=None, **options):
        self.rule = Rule(**options)
        self.refine, self.buffer_pins, self.passes, self.small = refine, buffer, passes, small
        self.pins = defaultdict(Counter)
        self.parts, self.buffer, self.pin_count = [], [], 0

    def _place(self, nets, weight, leaving=None):
        scores = Counter()
        for net, cost in nets.items():
            for part in +self.pins[net]:
                scores[part] += cost
        if scores[leaving]:
            scores[leaving] -= 0.5
        part = self.rule.best(scores, weight)
        self.rule.admit(part, weight)
        for net in nets:
            self.pins[net][part] += 1
        return part

    def assign(self, nets, weight=1, costs=None):
        distinct = {}
        for i, net in enumerate(nets):
            distinct.setdefault(net, costs[i] if costs else 1)
        self.pin_count += len(distinct)
        widest = self.buffer_pins
        if self.refine == "ref-rlx-sv":
            widest = min(widest, self.small or self.pin_count / (len(self.parts) + 1))
        buffered = self.refine and 0 < len(distinct) <= widest
        if buffered and len(distinct) + sum(len(b[1]) for b in self.buffer) > self.buffer_pins:
            self.flush()
        if buffered:
            self.buffer.append((len(self.parts), distinct, weight))
        self.parts.append(self._place(distinct, weight))
        return self.parts[-1]

    def flush(self):
        loads, relative = self.rule.loads, self.rule.balance != "final" or self.rule.max_lead
        for vertex, nets, weight in self.buffer * self.passes:
            part = self.parts[vertex]
            gain = sum(cost for net, cost in nets.items() if self.pins[net][part] == 1)
            if (relative and loads[part] - weight < min(loads)) or (
                self.refine == "ref" and not gain
            ):
                continue
            loads[part] -= weight
            for net in nets:
                self.pins[net][part] -= 1
            self.parts[vertex] = self._place(nets, weight, None if self.refine == "ref" else part)
        self.buffer = []


def cut(rows, parts):
    pairs = {(net, part) for row, part in zip(rows, parts, strict=True) for net in row}
    return len(pairs) - len({net for net, _ in pairs})
