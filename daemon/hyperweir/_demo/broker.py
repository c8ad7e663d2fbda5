"""A private broker on loopback: mosquitto, or else amqtt, which this module runs as a script."""

import os
import shutil
import socket
import sys
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

from hyperweir._errors import ServiceError


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def command(port: int) -> tuple[str, list[str]]:
    """The broker's name, and how to start it."""
    folders = os.get_exec_path()
    # Debian has it in /usr/sbin, which is not on a user's PATH.
    folders += [f"{folder[:-4]}/sbin" for folder in folders if folder.endswith("/bin")]
    if mosquitto := shutil.which("mosquitto", path=os.pathsep.join(folders)):
        # Ubuntu's AppArmor lets it read no config of ours. Without one, it listens on loopback.
        return "mosquitto", [mosquitto, "-p", str(port)]
    if find_spec("amqtt"):
        return "amqtt", [sys.executable, "-m", __name__, str(port)]
    raise ServiceError("the demo needs a broker: mosquitto on PATH, or hyperweir's `demo` extra")


class _Subscriptions(dict[str, Any]):
    """amqtt goes through these for each new client, and fails if another subscribes meanwhile."""

    def __iter__(self) -> Iterator[str]:
        return iter(list(self.keys()))


async def _serve(port: int) -> None:
    from amqtt.broker import Broker

    settings = {
        "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    broker = Broker(settings)
    await broker.start()
    broker._subscriptions = _Subscriptions()
    await asyncio.Event().wait()


if __name__ == "__main__":
    import asyncio

    asyncio.run(_serve(int(sys.argv[1])))
