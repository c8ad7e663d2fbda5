"""A flag may be given by its first letters. What they meant in a release, they mean for good."""

from collections.abc import Collection

# By command, the flags that each release after its first has added. Append; never reorder.
_ADDED = {
    "send": ("columns", "separator unweighted", "graph fingerprint", "cost by-id"),
    "receive": (
        "store keep max-size republish republish-prefix republish-username republish-password-file "
        "republish-ca-file answer no-answer service",
        "postgres postgres-password-file postgres-table influx influx-token-file",
    ),
    "partition": (
        "repeat churn horizon capacities columns",
        "separator unweighted threads",
        "stickiness span",
        "fixed initial graph",
        "max-moves weights cost by-id",
    ),
    "evaluate": ("capacities columns", "separator unweighted", "graph", "weights cost by-id"),
    "compare": ("churn horizon columns", "config separator unweighted", "graph", "cost by-id"),
    "query": ("latest csv",),
    "invite": ("renew role",),
    "retire": ("yes",),
    "install-service": ("receiver",),
}


def _spelt_out(word: str, flags: Collection[str], added: tuple[str, ...]) -> str:
    start, equals, value = word.partition("=")
    fitting = {flag for flag in flags if flag.startswith(start)}
    if not start.startswith("--") or start in fitting:
        return word
    for names in reversed(added):
        fitting = fitting - {f"--{name}" for name in names.split()} or fitting
    return fitting.pop() + equals + value if len(fitting) == 1 else word


def spell_out(words: list[str], command: str, flags: Collection[str]) -> list[str]:
    end = words.index("--") if "--" in words else len(words)
    return [_spelt_out(word, flags, _ADDED.get(command, ())) for word in words[:end]] + words[end:]
