"""Small random streams with options, for property tests."""

import random

from hypothesis import strategies as st


@st.composite
def cases(draw, parts=(1, 2, 3, 7, 33, 70, 130, 300)):
    rng = random.Random(draw(st.integers(0, 1 << 32)))
    nets, widest = draw(st.sampled_from([5, 40, 300])), draw(st.sampled_from([3, 14]))
    weighted, costly = draw(st.booleans()), draw(st.booleans())
    stream = []
    for _ in range(draw(st.integers(1, 250))):
        row = [rng.randrange(nets) for _ in range(rng.randint(0, widest))]
        costs = [net % 4 for net in row] if costly else None
        stream.append((row, rng.randint(1, 5) if weighted else 1, costs))
    options = {
        "parts": draw(st.sampled_from(parts)),
        "imbalance": draw(st.sampled_from([0, 0.03, 0.1, 2])),
        "max_lead": draw(st.sampled_from([None, None, 4])),
        **draw(
            st.sampled_from(
                [
                    {"balance": "spread"},
                    {"balance": "spread", "slack": 3},
                    {"balance": "running", "burst": 2},
                    {"balance": "running"},
                    {"balance": "final", "total": sum(weight for _, weight, _ in stream)},
                    {"balance": "final", "total": len(stream) // 2},
                ]
            )
        ),
    }
    return options, stream
