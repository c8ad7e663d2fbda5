"""How `status` shows a gateway's loads. Stats come from elsewhere, so any of these may raise."""

from typing import Any

from hyperweir._cli.terminal import bar, printable, table
from hyperweir._schema import show_size


def _bars(values: list[int], loads: Any, width: int) -> list[str]:
    step = loads["parts_per_bar"]
    top = max(*values, 1)
    cells = []
    room = 2 * len(str(loads["parts"])) + 1
    digits = len(f"{top:,}")
    capacities = [f" cap {capacity:.3g}" for capacity in loads.get("capacities", ())]
    for i, value in enumerate(values[:64]):
        label = f"{i * step}-{min((i + 1) * step, loads['parts']) - 1}" if step > 1 else i
        capacity = capacities[i].ljust(10) if capacities else ""
        cells.append(f"{label:>{room}} {bar(value / top, 16)} {value:>{digits},}{capacity}")
    across = max(width // (len(cells[0]) + 2), 1)
    return ["  ".join(cells[i : i + across]).rstrip() for i in range(0, len(cells), across)]


def load_lines(name: str, stats: Any, width: int) -> list[str]:
    """The recent loads, or else those since the start."""
    loads = stats["loads"]
    recent = stats.get("recent", {})
    values = recent["by_part"] if recent.get("records") else loads["bars"]
    return ["", printable(f"{name}: load by part"), *_bars(values, loads, width)]


def _is_of_devices(stats: Any) -> bool:
    """For devices that move, the cut since the start counts every place that they ever had."""
    return bool(stats.get("recent", {}).get("repeats"))


def cut_ratio(stats: Any) -> str:
    """The cut against a hash's: lately for devices, else since the start."""
    ours = stats["cut"]["estimate"]
    hashed = stats["cut"]["random"]
    if _is_of_devices(stats):
        ours = stats["recent"]["cut"]
        hashed = stats["recent"]["hash_cut"]
    elif not stats["cut"].get("telling", True):
        return "-"
    return f"{ours / hashed:.2f}" if hashed else "-"


def _cuts(stats: Any) -> str:
    recent = stats["recent"]
    if not (_is_of_devices(stats) and recent["hash_cut"] and recent.get("cut_records")):
        return ""
    text = "; in {cut_records:,} of them the cut is {cut:,}, where a hash gives {hash_cut:,}"
    if recent["receiver_hash_cut"] != recent["hash_cut"]:
        text += " (between receivers: {receiver_cut:,} against {receiver_hash_cut:,})"
    return text.format_map(recent)


def recent_lines(name: str, stats: Any, width: int | None) -> list[str]:
    """Without a `width`, the loads are not drawn."""
    recent = stats["recent"]
    lines = []
    if recent["records"]:
        lines += [
            printable(
                f"{name}: of the last {recent['records']:,} records, the busiest part got "
                f"{recent['peak']:.2f} x its share; {recent['moves']:,} moves" + _cuts(stats)
            ),
        ]
        if width:
            lines += _bars(recent["by_part"], stats["loads"], width)
    for device in recent["too_busy"]:
        lines.append(printable(f"{device['vertex']!r} is too busy for part {device['part']}"))
    for part in stats["draining"]:
        state = "is drained" if part["drained"] else "is draining: its spooled records are unsent"
        left = f"; {part['vertices_left']:,} of its vertices will move if they report again"
        lines.append(printable(f"part {part['part']} {state}{left * bool(part['vertices_left'])}"))
    lines += _receivers(stats)
    return ["", *lines] if lines else []


def _receivers(stats: Any) -> list[str]:
    rows = [
        (
            name,
            "behind" if receiver["behind"] and receiver["state"] == "online" else receiver["state"],
            "-" if receiver["lag"] is None else receiver["lag"],
            receiver.get("lost", "-"),
            f"{receiver['capacity']:.3g}",
            stats["recent"]["by_receiver"].get(name, "-"),
            "-" if receiver.get("free_bytes") is None else show_size(receiver["free_bytes"]),
            printable(receiver.get("version") or "-"),
        )
        for name, receiver in stats["receivers"].items()
    ]
    headings = "receiver", "state", "lag", "lost", "capacity", "recent records", "free", "version"
    return table([headings, *rows], left_columns=2).splitlines() if rows else []
